"""The bit matrix by table look-ups held in registers, for AVX-512 and fp32 sums.

As in ``bits``, every signed subset sum of a few inputs is tabulated. Here a table is two vectors of one row, and
one two-source permute looks it up for 16 outputs. Nothing is transposed, and the loop barely touches memory.

A task owns up to 16 rows and one block of outputs. x is read once for each block, and twice if it is centred.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpuproj_kernels.cpu import bits, tiles
from gpuproj_kernels.cpu.bits import BINARY_INPUTS, TABLE_SIZE, TERNARY_INPUTS
from gpuproj_kernels.cpu.runtime.launch import Launcher
from gpuproj_kernels.cpu.runtime.simd import (
    I32,
    LANES,
    Code,
    Plan,
    Pointer,
    as_double,
    as_real,
    at,
    constants,
    emits,
    jitted,
    load,
    load_first,
    nothing,
    pointer,
    prefetch,
    splat,
    store,
    store_up_to,
    wide,
)
from gpuproj_kernels.layouts import Discrete, padded
from gpuproj_kernels.structures import Product, ceil_div

ROWS, VECTORS = 4, 4  # 16 sums in registers, beside 4 vectors of codes and a table
WIDTH = VECTORS * LANES
PACKED = 4  # codes in a 32-bit lane. A permute reads the low five bits, so a load one byte on gives the next code
TABLES = 16  # of each row in a panel: a whole number of vectors of inputs, and 8 KB for four rows
BLOCK = 1024
TASK_ROWS = 16  # they reuse a panel's codes from the cache
CACHED_INPUTS = 4096  # two tasks' rows of this width fit a second-level cache
WINDOW = 32  # panels summed in fp32 before moving to fp64


def cycles(matrix: Discrete, rows: int) -> float:
    """The rough cost of up to 16 rows."""
    tables = matrix.inputs / bits.table_inputs(matrix)
    return rows * tables * (1.5 * VECTORS * ceil_div(matrix.outputs, WIDTH) + 8 * ceil_div(matrix.outputs, BLOCK))


def _codes(planes: np.ndarray, inputs: int) -> np.ndarray:
    """``(panels, outputs / WIDTH, TABLES / PACKED, WIDTH, PACKED)``, flat, with room for the last shifted load."""
    codes = padded(bits.table_codes(planes, inputs, TABLES).transpose(0, 2, 1), WIDTH)
    codes = codes.reshape(len(codes), TABLES // PACKED, PACKED, -1, WIDTH).transpose(0, 3, 1, 4, 2)
    return np.append(codes, np.zeros(PACKED, np.uint8))


def prepare(matrix: Discrete, dtype: torch.dtype) -> Product:
    d, m, planes = matrix.inputs, matrix.outputs, matrix.bit_planes()
    block = min(BLOCK, ceil_div(m, WIDTH) * WIDTH)
    launcher = Launcher(
        bits_permuted,
        dtype,
        TASK_ROWS * (12 * block + 16) + 4 * TABLES * (ROWS * TABLE_SIZE + BINARY_INPUTS),
        inputs=d,
        outputs=m,
        block=block,
        span=bits.table_inputs(matrix),
        scale=float(matrix.scale),
        shift=float(matrix.shift),
        bias=padded(bits.row_sums(planes) - float(matrix.shift) * d, WIDTH),
        codes=_codes(planes, d),
    )
    blocks, row_cycles = ceil_div(m, block), cycles(matrix, 1)

    def product(x: Tensor) -> Tensor:
        n = x.shape[0]
        return launcher.multiply(x, m, (n + TASK_ROWS - 1) // TASK_ROWS * blocks, n * row_cycles)

    return product


def _table_writer(span: int, digits: tuple[float, ...]) -> Any:
    @emits(nothing)
    def write_table(code: Code, table: Any, inputs: Any) -> None:
        values = [code.splat(code.b.load(code.at(inputs, index))) for index in range(span)]
        for half in range(2):  # LLVM shares the terms that the two halves have in common
            entries = range(half * LANES, (half + 1) * LANES)
            weights = [
                constants(
                    values[0].type.element, (digits[entry // len(digits) ** i % len(digits)] for entry in entries)
                )
                for i in range(span)
            ]
            total = code.b.fmul(values[0], weights[0])
            for value, weight in zip(values[1:], weights[1:], strict=True):
                total = code.call("llvm.fma.v16f32", total.type, value, weight, total)
            code.write(table, half * LANES, total)

    return write_table


_binary_table = _table_writer(BINARY_INPUTS, (0.0, 1.0))
_ternary_table = _table_writer(TERNARY_INPUTS, (0.0, 1.0, -1.0))


def _look_up_writer(rows: int) -> Any:
    @emits(nothing)
    def look_up(code: Code, sums: Any, stride: Any, tables: Any, codes: Any, count: Any) -> None:
        """Add ``count * PACKED`` tables of each row to its WIDTH sums."""
        b = code.b
        targets = [code.at(sums, b.mul(stride, stride.type(row))) for row in range(rows)]
        totals = [[code.variable(code.read(target, v * LANES)) for v in range(VECTORS)] for target in targets]
        with code.loop(count) as step:
            step_codes = code.at(codes, b.mul(step, step.type(WIDTH * PACKED)))
            step_tables = code.at(tables, b.mul(step, step.type(PACKED * TABLE_SIZE)))
            for byte in range(PACKED):
                places = (code.at(step_codes, v * LANES * PACKED + byte) for v in range(VECTORS))
                indices = [b.load(b.bitcast(place, wide(I32).as_pointer()), align=1) for place in places]
                for row in range(rows):
                    low, high = (code.read(step_tables, (row * TABLES + byte) * TABLE_SIZE + i) for i in (0, LANES))
                    for total, index in zip(totals[row], indices, strict=True):
                        entry = code.look_up([low, high], index)
                        b.store(b.fadd(b.load(total), entry), total)
        for target, row_totals in zip(targets, totals, strict=True):
            for v, total in enumerate(row_totals):
                code.write(target, v * LANES, b.load(total))

    return look_up


_look_up_one, _look_up_all = _look_up_writer(1), _look_up_writer(ROWS)


@jitted
def _write_tables(
    plan: Plan, x: Pointer, ahead: int, count: int, pivot: float, tables: Pointer, staged: Pointer
) -> None:
    """The tables of one row's panel, of which ``count`` inputs remain. Those past them are zero or never chosen."""
    span = plan.span
    for i in range(0, span * TABLES, LANES):
        prefetch(x, ahead + i)
        values = load(x, i) if i + LANES <= count else load_first(x, i, count - i)
        store(staged, i, values - splat(x, pivot))
    if span == BINARY_INPUTS:
        for index in range(TABLES):
            _binary_table(at(tables, index * TABLE_SIZE), at(staged, index * BINARY_INPUTS))
    else:
        for index in range(TABLES):
            _ternary_table(at(tables, index * TABLE_SIZE), at(staged, index * TERNARY_INPUTS))


def bits_permuted(plan: Plan, x: Pointer, y: Pointer, n: int, stride: int, scratch: int, part: int, parts: int) -> None:
    block, width = plan.block, plan.span * TABLES
    totals, sums = pointer(scratch, np.float64), pointer(scratch + 8 * TASK_ROWS * block, np.float32)
    tables = at(sums, TASK_ROWS * block)
    staged = at(tables, ROWS * TABLES * TABLE_SIZE)
    means = pointer(scratch + 12 * TASK_ROWS * block + 4 * TABLES * (ROWS * TABLE_SIZE + BINARY_INPUTS), np.float64)
    blocks, panels = (plan.outputs + block - 1) // block, (plan.inputs + width - 1) // width
    panel_codes = (plan.outputs + WIDTH - 1) // WIDTH * WIDTH * TABLES
    # Taking the means brings a task's rows into the cache, so then it is the next task's that are prefetched.
    ahead = TASK_ROWS * stride if plan.shift and plan.inputs <= CACHED_INPUTS else 2 * width
    count = (n + TASK_ROWS - 1) // TASK_ROWS * blocks
    for task in range(count * part // parts, count * (part + 1) // parts):
        top, first = task // blocks * TASK_ROWS, task % blocks * block
        rows, outputs = min(TASK_ROWS, n - top), min(block, plan.outputs - first)
        for row in range(rows):
            means[row] = tiles.row_mean(at(x, (top + row) * stride), plan.inputs) if plan.shift else 0.0
        for i in range(0, rows * block, LANES):
            store(sums, i, splat(x, 0))
            store(totals, i, splat(totals, 0))

        for panel in range(panels):
            left = plan.inputs - panel * width
            steps = TABLES // PACKED
            while (steps - 1) * PACKED * plan.span >= left:
                steps -= 1
            codes = at(pointer(plan.codes, np.uint8), panel * panel_codes + first * TABLES)
            row = 0
            while row < rows:
                together = ROWS if row + ROWS <= rows else 1
                for r in range(together):
                    source = at(x, (top + row + r) * stride + panel * width)
                    _write_tables(
                        plan, source, ahead, left, means[row + r], at(tables, r * TABLES * TABLE_SIZE), staged
                    )
                for i in range(0, outputs, WIDTH):
                    if together == ROWS:
                        _look_up_all(at(sums, row * block + i), block, tables, at(codes, i * TABLES), steps)
                    else:
                        _look_up_one(at(sums, row * block + i), block, tables, at(codes, i * TABLES), steps)
                row += together
            if panel % WINDOW == WINDOW - 1:
                for i in range(0, rows * block, LANES):
                    store(totals, i, load(totals, i) + as_double(load(sums, i)))
                    store(sums, i, splat(x, 0))

        bias, scale = at(pointer(plan.bias, np.float64), first), splat(totals, plan.scale)
        for row in range(rows):
            pivot = np.float64(np.float32(means[row]))
            offset = splat(totals, plan.shift * plan.inputs * (means[row] - pivot))
            for i in range(0, outputs, LANES):
                total = load(totals, row * block + i) + as_double(load(sums, row * block + i))
                total = (total + splat(totals, pivot) * load(bias, i) - offset) * scale
                store_up_to(at(y, (top + row) * plan.outputs + first), i, as_real(total, x), outputs)
