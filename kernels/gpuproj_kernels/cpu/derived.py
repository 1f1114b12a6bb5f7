"""A small matrix written out in fp32, for shapes at which its structure costs more than multiplying does.

Each part owns whole tiles of ROWS rows, and keeps ROWS × PANEL sums in registers. Unlike BLAS's, its bits do not depend
on the number of threads. The table is never saved. Bound by multiply-adds.
"""

from typing import Any

import numpy as np
import torch

from gpuproj_kernels import reference
from gpuproj_kernels.cpu.runtime.launch import Launcher
from gpuproj_kernels.cpu.runtime.simd import (
    I64,
    LANES,
    REGISTER,
    Code,
    Plan,
    Pointer,
    at,
    emits,
    jitted,
    load,
    nothing,
    pointer,
    prefetch,
    splat,
    store,
    store_up_to,
)
from gpuproj_kernels.layouts import aligned, padded
from gpuproj_kernels.structures import Matrix, Product, ceil_div, host

MOST_ENTRIES, MOST_INPUTS = 1 << 19, 1 << 12  # 2 MB, and sums short enough for fp32
ROWS, PANEL = 6, 16 if REGISTER < LANES else 64  # sums that fill three quarters of the registers
# A panel's entries for RUN inputs stay in the first-level cache while BLOCK rows use them.
RUN, BLOCK = 4096 // PANEL, 6 * ROWS


def serves(matrix: Matrix, dtype: torch.dtype) -> bool:
    return dtype == torch.float32 and matrix.inputs <= MOST_INPUTS and matrix.inputs * matrix.outputs <= MOST_ENTRIES


def cycles(matrix: Matrix, rows: int) -> float:
    """The rough cost of up to 16 rows, at two multiply-adds in a cycle."""
    return max(rows, ROWS) * ceil_div(matrix.outputs, REGISTER) * (matrix.inputs / 1.8 + 20)


def prepare(matrix: Matrix, dtype: torch.dtype) -> Product:
    d, m = matrix.inputs, matrix.outputs
    table = padded(host(reference.to_dense(matrix, torch.float32)).T, REGISTER)
    table = np.concatenate([table[:, start : start + PANEL].ravel() for start in range(0, m, PANEL)])
    launcher = Launcher(derived_tiles, dtype, 4 * BLOCK * PANEL, inputs=d, outputs=m, table=aligned(table, "f4"))
    cost = cycles(matrix, LANES) / LANES
    return lambda x: launcher.multiply(x, m, ceil_div(x.shape[0], ROWS), x.shape[0] * cost)


def _run_of(vectors: int) -> Any:
    """An intrinsic that adds ``count`` inputs to ROWS × ``vectors`` registers. A short tile repeats its first row."""

    @emits(nothing)
    def add_run(code: Code, totals: Any, x: Any, stride: Any, rows: Any, table: Any, count: Any) -> None:
        b, zero = code.b, code.read(totals, 0, REGISTER).type(None)
        sources = [
            code.at(x, b.mul(stride, b.select(b.icmp_signed("<", I64(r), rows), I64(r), I64(0)))) for r in range(ROWS)
        ]
        sums = [[code.variable(zero) for _ in range(vectors)] for _ in sources]
        with code.loop(count) as i:
            line = code.at(table, b.mul(i, I64(vectors * REGISTER)))
            entries = [code.read(line, j * REGISTER, REGISTER) for j in range(vectors)]
            for source, own in zip(sources, sums, strict=True):
                value = code.splat(b.load(code.at(source, i)), REGISTER)
                for entry, total in zip(entries, own, strict=True):
                    b.store(code.multiply_add(value, entry, b.load(total)), total)
        for row, own in enumerate(sums):
            for place, total in zip(range(row * PANEL, (row + 1) * PANEL, REGISTER), own, strict=False):
                code.write(totals, place, b.fadd(code.read(totals, place, REGISTER), b.load(total)))

    return add_run


_one, _two, _three, _four = (_run_of(min(vectors, PANEL // REGISTER)) for vectors in (1, 2, 3, 4))


@jitted
def _add_panel(plan: Plan, x: Pointer, stride: int, rows: int, output: int, totals: Pointer) -> None:
    """The products of up to a block of rows with one panel. The panels share the prefetching of the next block."""
    d, panels = plan.inputs, (plan.outputs + PANEL - 1) // PANEL
    vectors = (min(PANEL, plan.outputs - output) + REGISTER - 1) // REGISTER
    for i in range(0, d, RUN):
        table, count = at(pointer(plan.table, np.float32), output * d + i * vectors * REGISTER), min(RUN, d - i)
        for top in range(0, rows, ROWS):
            row = output // PANEL
            while row < ROWS:
                for j in range(i, i + count, LANES):
                    prefetch(x, (rows + top + row) * stride + j)
                row += panels
            sums, source = at(totals, top * PANEL), at(x, top * stride + i)
            if vectors == 1:
                _one(sums, source, stride, rows - top, table, count)
            elif vectors == 2:
                _two(sums, source, stride, rows - top, table, count)
            elif vectors == 3:
                _three(sums, source, stride, rows - top, table, count)
            else:
                _four(sums, source, stride, rows - top, table, count)


def derived_tiles(plan: Plan, x: Pointer, y: Pointer, n: int, stride: int, scratch: int, part: int, parts: int) -> None:
    m, totals, tiles = plan.outputs, pointer(scratch, np.float32), (n + ROWS - 1) // ROWS
    stop = min(n, ROWS * (tiles * (part + 1) // parts))
    for first in range(ROWS * (tiles * part // parts), stop, BLOCK):
        rows = min(BLOCK, stop - first)
        for output in range(0, m, PANEL):
            for place in range(0, (rows + ROWS - 1) // ROWS * ROWS * PANEL, LANES):
                store(totals, place, splat(x, 0))
            _add_panel(plan, at(x, first * stride), stride, rows, output, totals)
            for row in range(rows):
                for j in range(0, min(PANEL, m - output), LANES):
                    store_up_to(at(y, (first + row) * m), output + j, load(totals, row * PANEL + j), m)
