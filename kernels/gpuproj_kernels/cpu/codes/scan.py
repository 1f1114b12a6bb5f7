"""The product of a record with one query, for symbols that divide a 32-bit word.

No symbol moves to another lane: the query is put in the order in which shifting sixteen words yields them. Sixteen
terms then cost a shift, a permute and a multiply-add, and for the trellis three instructions more.
"""

from typing import Any

import numpy as np
from numba import types

from gpuproj_kernels.codebooks import Codebook
from gpuproj_kernels.cpu.codes.levels import by_codebook, finder
from gpuproj_kernels.cpu.runtime.simd import I32, I64, LANES, Code, constants, emits
from gpuproj_kernels.layouts import aligned

BITS = (1, 2, 4, 8)
STEP_BYTES = 4 * LANES


def interleaved(book: Codebook, query: np.ndarray) -> np.ndarray:
    """As ``(steps, symbols of a word, words)``, with zeros past its end."""
    starts = np.arange(len(query)) * book.bits ^ 7 * (book.code == "sign")
    steps = -(-book.symbol_bytes(len(query)) // STEP_BYTES)
    result = aligned(np.zeros((steps, 32 // book.bits, LANES)), "f4").reshape(steps, -1, LANES)
    result[starts // (8 * STEP_BYTES), starts % 32 // book.bits, starts // 32 % LANES] = query
    return result


@emits(lambda *_: types.float32)
def product(code: Code, record: Any, size: Any, width: Any, paths: Any, query: Any, levels: Any) -> Any:
    """The ``size`` bytes of symbols, each ``width`` bits wide, are read in whole steps."""
    b = code.b
    steps = b.udiv(b.add(size, I64(STEP_BYTES - 1)), I64(STEP_BYTES))

    def each(value: int) -> Any:
        return code.splat(I32(value))

    def multiply(bits: int, trellis: bool) -> Any:
        fields, find = 32 // bits, finder(code, levels, 1 << bits + trellis)
        last, totals = (
            code.variable(each(0)),
            [code.variable(constants(levels.type.pointee, [0] * LANES)) for _ in range(4)],
        )
        with code.loop(steps) as step:
            words = code.read(b.bitcast(record, I32.as_pointer()), b.mul(step, I64(LANES)))
            if trellis:  # the two parities of SUBSETS, for all the symbols at once. One replaces each path bit
                before = code.shuffle(b.load(last), words, range(LANES - 1, 2 * LANES - 1))
                b.store(words, last)
                one_back, two_back, three_back = (
                    b.or_(b.shl(words, each(age * bits)), b.lshr(before, each(32 - age * bits))) for age in (1, 2, 3)
                )
                words = b.xor(words, b.and_(b.xor(one_back, three_back), each((2**32 - 1) // (2**bits - 1))))
            for field in range(fields):
                index, total = b.lshr(words, each(field * bits)), totals[field % len(totals)]
                if trellis:
                    index = b.or_(b.add(index, index), b.and_(b.lshr(two_back, each(field * bits)), each(1)))
                weights = code.read(code.at(query, b.mul(step, I64(fields * LANES))), field * LANES)
                b.store(code.multiply_add(find(index), weights, b.load(total)), total)
        first, second, third, fourth = map(b.load, totals)
        return code.sum_lanes(b.fadd(b.fadd(first, second), b.fadd(third, fourth)))

    return by_codebook(code, width, paths, BITS, multiply)
