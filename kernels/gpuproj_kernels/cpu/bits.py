"""Bit matrix: ``y = scale * (x @ unpack(bits).T - shift * x.sum(1, keepdim=True))``.

Many rows go through ``tiles.sweep``. Every signed subset sum of a few inputs is tabulated: 32 for five binary
inputs, 27 for three ternary ones. An output then costs one vector addition for each table. A few rows are
instead summed under the bits as lane masks, 16 inputs at a time.
"""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpuproj_kernels.cpu import tiles
from gpuproj_kernels.cpu.runtime.launch import Launcher, real_bytes
from gpuproj_kernels.cpu.runtime.simd import (
    I64,
    LANES,
    Code,
    Plan,
    Pointer,
    add_where,
    at,
    emits,
    jitted,
    load,
    load_first,
    nothing,
    pointer,
    put,
    reals,
    splat,
    store,
    sum_lanes,
)
from gpuproj_kernels.layouts import Discrete, padded
from gpuproj_kernels.structures import Product, ceil_div

TABLES = 8  # looked up in one pass over the outputs; 16 KB, half of a first-level cache
TABLE_SIZE = 32
BINARY_INPUTS, TERNARY_INPUTS = 5, 3
CODE_UNIT = 8  # codes are stored times 8, so that an address is base + code * 8 bytes, which x86 forms for free
PANEL = 240  # a whole number of passes of either kind, and of 16 × 16 squares
BLOCK = 2048
ROW_SPAN = 2048  # inputs that the row kernel sums in fp32 before moving to fp64


def table_inputs(matrix: Discrete) -> int:
    return TERNARY_INPUTS if matrix.signed else BINARY_INPUTS


def row_sums(planes: np.ndarray) -> np.ndarray:
    counts = np.bitwise_count(planes).sum(-1, dtype=np.int64)
    return counts[0] - counts[1:].sum(0)


def table_codes(planes: np.ndarray, inputs: int, tables: int) -> np.ndarray:
    """``(passes, outputs, tables)``: which entry of each table each output adds."""
    signed = len(planes) == 2
    base, span = (3, TERNARY_INPUTS) if signed else (2, BINARY_INPUTS)
    passes = ceil_div(inputs, span * tables)
    codes = np.zeros((passes, planes.shape[1], tables), np.uint8)
    step = ceil_div(1 << 20, inputs)
    for start in range(0, planes.shape[1], step):
        bits = np.unpackbits(planes[:, start : start + step], axis=-1, count=passes * span * tables, bitorder="little")
        digits = (bits[0] + 2 * bits[1] if signed else bits[0]).reshape(-1, passes, tables, span)
        codes[:, start : start + step] = functools.reduce(lambda a, b: a * base + b, digits.T[::-1]).transpose(1, 2, 0)
    return codes


def _costs(matrix: Discrete) -> tuple[float, float]:
    """The rough cycles for one row under masks, and for a tile of 16."""
    d, m = matrix.inputs, matrix.outputs
    loads = (m + 2.5 * TABLE_SIZE * ceil_div(m, BLOCK)) * d / table_inputs(matrix)  # an entry is dearer to make
    return m * (2 * (1 + matrix.signed) * ceil_div(d, LANES) + 8), tiles.transpose_cycles(matrix) + 1.75 * loads


def cycles(matrix: Discrete, rows: int) -> float:
    """The rough cost of up to 16 rows."""
    row_cycles, sixteen_cycles = _costs(matrix)
    return min(rows * row_cycles, sixteen_cycles)


def prepare(matrix: Discrete, dtype: torch.dtype) -> Product:
    d, m = matrix.inputs, matrix.outputs
    planes = matrix.bit_planes()
    block = min(BLOCK, ceil_div(m, LANES) * LANES)
    fields = tiles.plan_fields(matrix, row_sums(planes), PANEL, block) | {"signed": int(matrix.signed)}
    row_cycles, sixteen_cycles = _costs(matrix)

    @functools.cache
    def by_rows() -> Launcher:
        masks = padded(planes, 2) if planes.shape[-1] % 2 else planes
        return Launcher(bits_rows, dtype, (d + LANES) * real_bytes(dtype), **fields, masks=masks)

    @functools.cache
    def by_tiles() -> Launcher:
        size = tiles.scratch_bytes(dtype, PANEL, block, TABLES * TABLE_SIZE)
        return Launcher(bits_tiles, dtype, size, **fields, codes=table_codes(planes, d, TABLES) * CODE_UNIT)

    def product(x: Tensor) -> Tensor:
        n = x.shape[0]
        if n < LANES and n * row_cycles <= sixteen_cycles:
            return by_rows().multiply(x, m, m, n * row_cycles)
        return by_tiles().multiply(x, m, tiles.tasks(n, m, block), ceil_div(n, LANES) * sixteen_cycles)

    return product


def _write_table(code: Code, table: Any, inputs: Any, span: int, operations: list[Any]) -> None:
    entries = [code.read(inputs).type(None)]
    for index in range(span):
        value = code.read(inputs, index * LANES)
        entries += [operation(entry, value) for operation in operations for entry in entries]
    for index, entry in enumerate(entries):
        code.write(table, index * LANES, entry)


@emits(nothing)
def _binary_table(code: Code, table: Any, inputs: Any) -> None:
    _write_table(code, table, inputs, BINARY_INPUTS, [code.b.fadd])


@emits(nothing)
def _ternary_table(code: Code, table: Any, inputs: Any) -> None:
    _write_table(code, table, inputs, TERNARY_INPUTS, [code.b.fadd, code.b.fsub])


@emits(nothing)
def _look_up(code: Code, total: Any, tables: Any, codes: Any) -> None:
    """Add one entry of each table to ``total``."""
    terms = []
    for index in range(TABLES):
        entry = code.b.zext(code.b.load(code.at(codes, index)), I64)
        table = code.at(tables, index * TABLE_SIZE * LANES)
        terms.append(code.read(table, code.b.mul(entry, entry.type(LANES // CODE_UNIT))))
    halves = [functools.reduce(code.b.fadd, terms[start::2]) for start in range(2)]
    code.write(total, 0, code.b.fadd(code.b.fadd(*halves), code.read(total)))


@jitted
def _accumulate(plan: Plan, block: int, panel: int, tile: Pointer, sums: Pointer, ahead: Pointer, stride: int) -> None:
    span = TERNARY_INPUTS if plan.signed else BINARY_INPUTS
    tables = at(tile, PANEL * LANES)
    outputs = min(plan.block, plan.outputs - block * plan.block)
    for first in range(0, min(PANEL, plan.inputs - panel * PANEL), span * TABLES):
        # A last table may cover stale inputs past the end of the row, but no code selects those.
        for index in range(TABLES):
            table, inputs = at(tables, index * TABLE_SIZE * LANES), at(tile, (first + index * span) * LANES)
            if plan.signed:
                _ternary_table(table, inputs)
            else:
                _binary_table(table, inputs)
        passes_before = (panel * PANEL + first) // (span * TABLES)
        codes = at(pointer(plan.codes, np.uint8), (passes_before * plan.outputs + block * plan.block) * TABLES)
        for output in range(outputs):
            _look_up(at(sums, output * LANES), tables, at(codes, output * TABLES))


def bits_tiles(plan: Plan, x: Pointer, y: Pointer, n: int, stride: int, scratch: int, part: int, parts: int) -> None:
    tiles.sweep(_accumulate, plan, x, y, n, stride, scratch, part, parts)


def bits_rows(plan: Plan, x: Pointer, y: Pointer, n: int, stride: int, scratch: int, part: int, parts: int) -> None:
    """Each part owns a range of outputs, and reads its bits once for each row."""
    vectors, whole = (plan.inputs + LANES - 1) // LANES, plan.inputs - plan.inputs % LANES
    values, zero = reals(scratch, x), splat(x, 0)
    masks, bias = pointer(plan.masks, np.uint16), pointer(plan.bias, np.float64)
    end = plan.outputs * (part + 1) // parts
    for row in range(n):
        source = at(x, row * stride)
        mean = tiles.row_mean(source, plan.inputs) if plan.shift else 0.0
        values[0] = mean
        pivot = values[0]
        for i in range(0, whole, LANES):
            store(values, i, load(source, i) - splat(x, pivot))
        store(values, whole, load_first(source, whole, plan.inputs - whole) - splat(x, pivot))
        offset = plan.shift * plan.inputs * (mean - pivot)
        for o0 in range(plan.outputs * part // parts, end, 4):
            o1, o2, o3 = min(o0 + 1, end - 1), min(o0 + 2, end - 1), min(o0 + 3, end - 1)
            m0, m1 = at(masks, o0 * vectors), at(masks, o1 * vectors)
            m2, m3 = at(masks, o2 * vectors), at(masks, o3 * vectors)
            t0 = t1 = t2 = t3 = -offset
            for start in range(0, vectors, ROW_SPAN // LANES):
                s0 = s1 = s2 = s3 = zero
                for i in range(start, min(start + ROW_SPAN // LANES, vectors)):
                    value = load(values, i * LANES)
                    s0, s1 = add_where(s0, value, m0[i]), add_where(s1, value, m1[i])
                    s2, s3 = add_where(s2, value, m2[i]), add_where(s3, value, m3[i])
                    if plan.signed:
                        value, j = zero - value, plan.outputs * vectors + i
                        s0, s1 = add_where(s0, value, m0[j]), add_where(s1, value, m1[j])
                        s2, s3 = add_where(s2, value, m2[j]), add_where(s3, value, m3[j])
                t0, t1, t2, t3 = t0 + sum_lanes(s0), t1 + sum_lanes(s1), t2 + sum_lanes(s2), t3 + sum_lanes(s3)
            put(y, row * plan.outputs + o0, plan.scale * (t0 + pivot * bias[o0]))
            put(y, row * plan.outputs + o1, plan.scale * (t1 + pivot * bias[o1]))
            put(y, row * plan.outputs + o2, plan.scale * (t2 + pivot * bias[o2]))
            put(y, row * plan.outputs + o3, plan.scale * (t3 + pivot * bias[o3]))
