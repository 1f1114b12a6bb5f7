"""Finds levels by their numbers, in code that is written out for each codebook."""

from collections.abc import Callable
from typing import Any

from gpuproj_kernels.cpu.runtime.compiler import has_avx512
from gpuproj_kernels.cpu.runtime.simd import I32, I64, REGISTER, Code

WHOLE_TABLES = 4  # registers of levels. Beyond that, halving them by symmetry saves more than it costs
MOST_TABLES = 16 if has_avx512() else 4  # beyond that, permutes cost more than loads


def finder(code: Code, levels: Any, count: int) -> Callable[[Any], Any]:
    """``levels[numbers % count]``. Few levels must be repeated to fill a register."""
    b, folded = code.b, count > WHOLE_TABLES * REGISTER
    if count // 2 > MOST_TABLES * REGISTER:
        return lambda numbers: code.gather(levels, b.and_(numbers, code.splat(I32(count - 1))))
    tables = [code.read(levels, start, REGISTER) for start in range(0, count >> folded, REGISTER)]

    def by_symmetry(numbers: Any) -> Any:
        upper = b.shl(numbers, code.splat(I32(33 - count.bit_length())))
        mirrored = b.xor(numbers, b.ashr(upper, code.splat(I32(31))))
        return code.negate_where(code.look_up(tables, mirrored), upper)

    return by_symmetry if folded else lambda numbers: code.look_up(tables, numbers)


def by_codebook(code: Code, bits: Any, trellis: Any, emit: Callable[[int, bool], None]) -> None:
    """Runs the code that ``emit(bits, trellis)`` wrote for the values that these have at run time."""
    b = code.b
    done = b.append_basic_block()
    switch = b.switch(b.add(b.add(bits, bits), trellis), done)
    for case in range(2, 18):
        switch.add_case(I64(case), block := b.append_basic_block())
        b.position_at_end(block)
        emit(case // 2, bool(case % 2))
        b.branch(done)
    b.position_at_end(done)
