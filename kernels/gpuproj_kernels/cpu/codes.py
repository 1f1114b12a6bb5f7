"""Records to their levels, or straight to their products with a few queries. Each part owns whole rows.

At 1, 2 and 4 bits, symbols are shifted apart and looked up in registers. Otherwise one load from a table gives the
levels of the symbols in up to eight bits, for each state of the trellis.
"""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpuproj_kernels.codebooks import STATES, SUBSETS, Codebook
from gpuproj_kernels.cpu.encoding import encode
from gpuproj_kernels.cpu.launch import Launcher
from gpuproj_kernels.cpu.simd import (
    I32,
    I64,
    LANES,
    REGISTER,
    Code,
    Plan,
    Pointer,
    at,
    constants,
    copy,
    emits,
    jitted,
    load,
    load_first,
    multiply_add,
    nothing,
    pointer,
    recast,
    splat,
    store_first,
    sum_lanes,
)
from gpuproj_kernels.layouts import padded
from gpuproj_kernels.reference.codes import dot

__all__ = ["encode", "products", "values"]

IN_REGISTERS = (1, 2, 4)  # bits
FEW_QUERIES = 8  # for more, a matmul over decoded rows is faster
DECODED_VALUES = 1 << 20  # at a time, so that they stay in the cache


@emits(nothing)
def _copy_group(code: Code, target: Any, source: Any) -> None:
    code.write(target, 0, code.read(source, 0, 2))


def _look_up(code: Code, levels: Any, count: int, index: Any) -> Any:
    """``levels[index]`` for one register of indices. LLVM turns each register of levels into one permute."""
    b, within = code.b, code.b.and_(index, code.splat(I32(REGISTER - 1), REGISTER))
    found = []
    for start in range(0, count, REGISTER):
        table = result = code.read(levels, start, REGISTER)
        for lane in map(I32, range(REGISTER)):
            result = b.insert_element(result, b.extract_element(table, b.extract_element(within, lane)), lane)
        found.append(result)
    for start, other in zip(range(REGISTER, count, REGISTER), found[1:], strict=True):
        found[0] = b.select(b.icmp_signed(">=", index, code.splat(I32(start), REGISTER)), other, found[0])
    return found[0]


def _in_registers(bits: int, trellis: bool) -> Any:
    """An intrinsic that decodes 32 symbols at a time from words that start with one of zeros.

    For the trellis, the two parities of every window are first found for whole words at once. One replaces each
    path bit, and the other goes to ``spare``.
    """

    @emits(nothing)
    def decode(code: Code, v: Any, words: Any, spare: Any, levels: Any, order: Any, steps: Any) -> None:
        b, first = code.b, code.at(words, 1)
        if trellis:
            count = b.lshr(b.add(b.mul(steps, I64(bits)), I64(LANES - 1)), I64(4))
            with code.loop(count) as done:  # backwards, since each word needs the one before as it was
                place = b.shl(b.sub(b.sub(count, done), I64(1)), I64(4))
                now, before, paths = (
                    code.read(first, place),
                    code.read(words, place),
                    code.splat(I32((2**32 - 1) // (2**bits - 1))),
                )
                one, two, three = (
                    b.or_(b.shl(now, code.splat(I32(age * bits))), b.lshr(before, code.splat(I32(32 - age * bits))))
                    for age in (1, 2, 3)
                )
                code.write(first, place, b.xor(now, b.and_(b.xor(one, three), paths)))
                code.write(spare, place, two)

        def fields(source: Any, step: Any, start: int, mask: int) -> Any:
            lanes = [lane * bits for lane in range(start, start + REGISTER)]
            own = code.read(source, b.add(b.mul(step, I64(bits)), I64(lanes[0] // 32)), 1 + (REGISTER * bits > 32))
            shifts = b.xor(constants(I32, (lane % 32 for lane in lanes)), code.splat(b.trunc(order, I32), REGISTER))
            spread = code.shuffle(own, own, (lane // 32 - lanes[0] // 32 for lane in lanes))
            return b.and_(b.lshr(spread, shifts), code.splat(I32(mask), REGISTER))

        with code.loop(steps) as step:
            for start in range(0, 32, REGISTER):
                index = fields(first, step, start, 2**bits - 1)
                if trellis:
                    index = b.or_(b.add(index, index), fields(spare, step, start, 1))
                code.write(
                    v, b.add(b.shl(step, I64(5)), I64(start)), _look_up(code, levels, 2 ** (bits + trellis), index)
                )

    return decode


_scalar1, _scalar2, _scalar4, _trellis1, _trellis2, _trellis4 = (
    _in_registers(bits, trellis) for trellis in (False, True) for bits in IN_REGISTERS
)


@jitted
def _decode(plan: Plan, record: Pointer, v: Pointer, words: Pointer) -> None:
    """Writes up to 31 values past the row."""
    table, bits, steps, trellis = pointer(plan.table, np.float32), plan.bits, plan.steps, plan.state_mask
    if not plan.paths:
        spare = at(words, steps * bits + 2 * LANES)
        copy(recast(at(words, 1), np.uint8), record, plan.symbol_bytes)
        if bits == 1 and trellis:
            _trellis1(v, words, spare, table, 0, steps)
        elif bits == 2 and trellis:
            _trellis2(v, words, spare, table, 0, steps)
        elif trellis:
            _trellis4(v, words, spare, table, 0, steps)
        elif bits == 1:
            _scalar1(v, words, spare, table, plan.order, steps)
        elif bits == 2:
            _scalar2(v, words, spare, table, 0, steps)
        else:
            _scalar4(v, words, spare, table, 0, steps)
        return
    paths, group, state = pointer(plan.paths, np.uint8), 8 // bits, 0
    span = group * bits
    for i in range(steps):  # the factors follow the symbols, so one more byte can be read
        pair = record[i * span >> 3] | np.int64(record[(i * span >> 3) + 1]) << 8
        symbols = pair >> (i * span & 7) & (1 << span) - 1
        _copy_group(at(v, i * group), at(table, (state << span | symbols) * group))
        state = (state << group | paths[symbols]) & plan.state_mask


def decode_rows(plan: Plan, x: Pointer, y: Pointer, n: int, stride: int, scratch: int, part: int, parts: int) -> None:
    """With queries, y is ``(queries, n)``. Those are padded with zeros to whole pairs of vectors."""
    m, v, records = plan.width, pointer(scratch, np.float32), recast(x, np.uint8)
    room, stop = m + -m % (2 * LANES), n * (part + 1) // parts
    words = pointer(scratch + 4 * room + 64, np.uint32)
    words[0] = 0
    for i in range(m, room):
        v[i] = 0
    for row in range(n * part // parts, stop):
        direct = not plan.count and (stop - 1 - row) * m >= 2 * LANES  # the next rows overwrite what spills
        _decode(plan, at(records, row * stride), at(y, row * m) if direct else v, words)
        for i in range(0, 0 if direct or plan.count else m, LANES):
            store_first(y, row * m + i, load_first(v, i, m - i), m - i)
        for query in range(plan.count):
            q, even, odd = at(pointer(plan.queries, np.float32), query * room), splat(v, 0), splat(v, 0)
            for i in range(0, room, 2 * LANES):
                even = multiply_add(load(v, i), load(q, i), even)
                odd = multiply_add(load(v, i + LANES), load(q, i + LANES), odd)
            y[query * n + row] = sum_lanes(even + odd)


@functools.lru_cache(64)
def _fields(book: Codebook, m: int) -> dict[str, Any]:
    group, trellis = 8 // book.bits, book.code == "trellis"
    fields = {"width": m, "bits": book.bits, "symbol_bytes": book.symbol_bytes(m), "order": 7 * (book.code == "sign")}
    fields["state_mask"] = (STATES - 1) * trellis
    if book.bits in IN_REGISTERS:
        return fields | {"steps": -(-m // 32), "table": padded(book.levels, LANES), "paths": None}
    symbols = np.arange(1 << group * book.bits)[:, None] >> np.arange(group) * book.bits & (1 << book.bits) - 1
    window, columns = np.arange(STATES if trellis else 1)[:, None], []
    for symbol in symbols.T:
        window = window << 1 | symbol & 1
        columns.append(4 * (symbol >> 1) + np.take(SUBSETS, window & 15) if trellis else symbol)
    table = np.append(book.levels[np.stack(columns, -1)], np.float32(0))
    return fields | {"steps": -(-m // group), "table": table, "paths": (window[0] & STATES - 1).astype(np.uint8)}


def _run(book: Codebook, records: Tensor, m: int, queries: np.ndarray | None, y: Tensor) -> Tensor:
    rows, count = len(records), 0 if queries is None else len(queries)
    launcher = Launcher(decode_rows, torch.float32, 5 * m + 1024, **_fields(book, m), count=count, queries=queries)
    launcher.run(records.data_ptr(), y.data_ptr(), rows, records.stride(0), rows, rows * m * (1 + count / 8))
    return y


def values(book: Codebook, records: Tensor, m: int) -> Tensor:
    return _run(book, records, m, None, records.new_empty((len(records), m), dtype=torch.float32))


def products(book: Codebook, records: Tensor, queries: Tensor) -> Tensor:
    count, m = queries.shape
    y = queries.new_empty(count, len(records))
    if count <= FEW_QUERIES:
        return _run(book, records, m, np.pad(queries.numpy(), ((0, 0), (0, -m % (2 * LANES)))), y)
    step = max(1, DECODED_VALUES // m)
    for part, target in zip(records.split(step), y.split(step, 1), strict=True):
        target.copy_(dot(values(book, part, m), queries))
    return y
