"""The first pass for few queries at one bit: a table of the query's sums for every four symbols.

A byte shuffle reads one table for 32 rows, once their records are transposed in registers. A trellis level is a signed
weight for its parity plus another for the symbol two back, so four symbols take two tables. André, Kermarrec and
Le Scouarnec, *Cache locality is not enough*.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils

from gpuproj_kernels.codebooks import FACTOR_BYTES, Codebook
from gpuproj_kernels.cpu.codes.planes import DEVIATIONS, PLANE, costs_below, each, shuffled
from gpuproj_kernels.cpu.runtime.simd import I8, I16, I32, I64, Code, Plan, Pointer, constants, emits, jitted, wide

GROUP, STEP = PLANE, 16  # rows, and bytes of each, that are transposed at once
TABLE_BYTES = 8  # for each output
LARGEST_SUM = 251  # of the ranges of a byte's four tables, which with their roundings fit a byte
# A nibble's parities are those of its own symbols, changed by the three symbols before it.
OWN = constants(I8, [(n ^ n << 1 ^ n << 3) & 15 for n in range(16)] * 2)
CARRIED = constants(I8, [n >> 3 ^ n >> 1 for n in range(16)] * 2)
GOLDEN = (math.sqrt(5) - 1) / 2


def weights_of(book: Codebook) -> dict[str, float]:
    """Of a level: the part from the symbol ``lag`` back, and that from the parity."""
    levels = book.levels.astype(float)
    by_symbol, by_parity = (float(level - levels[0]) / 2 for level in (levels[1], levels[-2]))
    return {"by_symbol": by_symbol, "by_parity": by_parity, "lag": 2 * (book.code == "trellis")}


@jitted
def fill_tables(plan: Plan, query: Pointer, factor: float, target: Pointer, weights: Pointer) -> tuple[float, float]:
    """``factor`` times a product is at least ``estimate * gain + bias``."""
    m, widest, offset = plan.width, 1e-300, 0.0
    count = 4 * ((m + 7) // 8)
    for table in range(count):
        weight, lag = (plan.by_parity, 0) if table % 2 else (plan.by_symbol, plan.lag)
        for bit in range(4):
            i = table // 2 * 4 + bit + lag
            weights[4 * table + bit] = 2 * weight * query[i] if i < m else 0
    for byte in range(0, 4 * count, 16):
        size = 0.0
        for i in range(byte, byte + 16):
            size += abs(weights[i])
        widest = max(widest, size)
    step = widest / LARGEST_SUM
    for table in range(count):
        a, b, c, d = weights[4 * table], weights[4 * table + 1], weights[4 * table + 2], weights[4 * table + 3]
        # Each table rounds at its own threshold, so that the errors of equal tables do not add up.
        start = table * GOLDEN % 1 * step - (min(a, 0.0) + min(b, 0.0) + min(c, 0.0) + min(d, 0.0))
        offset += start - step / 2 + (np.float64(a) + b + c + d) / 2
        for n in range(16):
            entry = start + a * (n & 1) + b * (n >> 1 & 1) + c * (n >> 2 & 1) + d * (n >> 3)
            target[16 * table + n] = np.int32(entry * (1 / step))
    for i in range(min(m, plan.lag)):  # the symbols before the first are zeros
        offset += plan.by_symbol * query[i]
    return factor * step, -factor * offset - abs(factor) * DEVIATIONS * step * math.sqrt(count / 12)


def _transposed(code: Code, first: Any, size: Any) -> list[Any]:
    """For each of STEP bytes, that byte of every row. The even lanes have the first half of the rows."""
    starts = [code.at(first, code.b.mul(size, I64(lane // 2 + lane % 2 * STEP))) for lane in range(GROUP)]
    rows = [code.join([code.read(starts[i]), code.read(starts[i + STEP])]) for i in range(STEP)]
    low = [half + i + other for half in (0, STEP) for i in range(STEP // 2) for other in (0, GROUP)]
    for _ in range(4):
        rows = [code.shuffle(rows[i], rows[i + 8], [lane + up for lane in low]) for i in range(8) for up in (0, 8)]
    return rows


def estimator(book: Codebook) -> Callable[..., Any]:
    """As ``planes.estimator``, for a query that ``fill_tables`` prepared."""

    @emits(lambda *_: types.int32)
    def estimate(
        code: Code, first: Any, size: Any, norms: Any, steps: Any, _: Any, query: Any, terms: Any, costs: Any
    ) -> Any:
        b, columns = code.b, cgutils.alloca_once(code.b, wide(I8, GROUP), STEP)
        total, before = code.variable(constants(I32, [0] * GROUP)), code.variable(each(I8, 0))
        length, following = b.sub(size, I64(FACTOR_BYTES)), code.at(first, b.mul(size, I64(GROUP)))

        def entry(byte: Any, table: int, index: Any) -> Any:
            entries = code.read(code.at(query, b.mul(byte, I64(8 * TABLE_BYTES))), 16 * table)
            return shuffled(code, code.join([entries, entries]), index)

        with code.loop(b.udiv(b.add(length, I64(STEP - 1)), I64(STEP))) as step:
            start = b.mul(step, I64(STEP))
            for index, column in enumerate(_transposed(code, code.at(first, start), size)):
                b.store(column, code.at(columns, index))
            pairs, odds, left = code.variable(each(I16, 0)), code.variable(each(I16, 0)), b.sub(length, start)
            with code.loop(b.select(b.icmp_signed("<", left, I64(STEP)), left, I64(STEP))) as index:
                byte, word, found = b.add(start, index), b.load(code.at(columns, index)), []
                code.prefetch(code.at(following, b.mul(byte, I64(2 * GROUP))))
                for half, nibble in enumerate((b.and_(word, each(I8, 15)), b.lshr(word, each(I8, 4)))):
                    found.append(entry(byte, 2 * half, nibble))
                    if book.code == "trellis":
                        parts = shuffled(code, OWN, nibble), b.load(before)
                        found.append(entry(byte, 2 * half + 1, b.xor(*parts)))
                        b.store(shuffled(code, CARRIED, nibble), before)
                sums = b.bitcast(functools.reduce(b.add, found), wide(I16))
                b.store(b.add(b.load(pairs), sums), pairs)
                b.store(b.add(b.load(odds), b.lshr(sums, each(I16, 8))), odds)
            both = code.join([b.sub(b.load(pairs), b.shl(b.load(odds), each(I16, 8))), b.load(odds)])
            b.store(b.add(b.load(total), b.zext(both, wide(I32, GROUP))), total)
        return costs_below(code, b.load(total), first, size, norms, terms, costs)

    return estimate
