"""The loop that the gather and bit kernels share: 16 rows at a time, one row in each lane.

A *panel* of inputs is transposed into a tile, so that an input of all 16 rows is one vector. The kernel's own
``accumulate`` adds the panel's share to a *block* of outputs, and the finished block is transposed back.
Each (tile, block) has one owner. x is read once for each block, or once in all if it is a single panel.

Two things keep fp32 sums accurate. Long centred rows would cancel, so each row's mean, the *pivot*, is taken
off its inputs and restored exactly through ``bias``, the row sums of ``S - shift``. And sums are moved into
fp64 totals every ``window`` panels.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from gpuproj_kernels.cpu.runtime.launch import real_bytes
from gpuproj_kernels.cpu.runtime.simd import (
    I8,
    I64,
    LANES,
    REGISTER,
    Code,
    Lanes,
    Plan,
    Pointer,
    as_double,
    as_real,
    at,
    emits,
    get,
    jitted,
    load,
    load_first,
    multiply_add,
    nothing,
    pointer,
    put,
    reals,
    splat,
    store,
    sum_lanes,
    vector_of,
)
from gpuproj_kernels.layouts import Discrete
from gpuproj_kernels.structures import ceil_div

WINDOW_TERMS = 1024  # terms of one output summed in fp32 before they move to fp64
PIVOT_TERMS = 48  # centred rows with more terms than this cancel too much without a pivot
PIECE_BYTES = 256  # prefetched at a time: few enough lines not to fill the core's miss buffers
EARLY_PIECES = 2  # of the next panel for each square loaded: half of an fp32 panel


def transpose_cycles(matrix: Discrete) -> int:
    return 6 * (matrix.inputs + matrix.outputs)


def plan_fields(matrix: Discrete, row_sums: np.ndarray, panel: int, block: int) -> dict[str, Any]:
    terms = max(1.0, matrix.nonzeros / matrix.outputs)
    return {
        "inputs": matrix.inputs,
        "outputs": matrix.outputs,
        "panel": panel,
        "block": block,
        "window": max(1, int(WINDOW_TERMS * matrix.inputs / (terms * panel))),
        "pivoted": int(matrix.shift != 0 and terms > PIVOT_TERMS),
        "scale": float(matrix.scale),
        "shift": float(matrix.shift),
        "bias": row_sums - float(matrix.shift) * matrix.inputs,
    }


def scratch_bytes(dtype: torch.dtype, panel: int, block: int, extra: int = 0) -> int:
    """fp64 totals, then sums with spare slots for padding, the tile, and ``extra`` vectors."""
    return LANES * (8 * block + real_bytes(dtype) * (block + LANES + panel + extra))


def tasks(rows: int, outputs: int, block: int) -> int:
    return ceil_div(rows, LANES) * ceil_div(outputs, block)


def _transpose(code: Code, vectors: list[Any]) -> list[Any]:
    """A square of REGISTER lanes. Groups of four lanes move whole, then each is interleaved twice: on x86, every
    shuffle is one instruction.
    """
    size = len(vectors)
    lanes = range(size)
    for bit in (bit for bit in (8, 4) if bit < size):
        for i in (i for i in lanes if not i & bit):
            a, b = vectors[i], vectors[i + bit]
            vectors[i] = code.shuffle(a, b, (size + lane - bit if lane & bit else lane for lane in lanes))
            vectors[i + bit] = code.shuffle(a, b, (size + lane if lane & bit else lane + bit for lane in lanes))
    low, high = ([lane % 2 * size + lane // 4 * 4 + lane % 4 // 2 + skip for lane in lanes] for skip in (0, 2))
    for _ in range(2):
        pairs = [(vectors[i], vectors[i + 2]) for i in lanes if not i & 2]
        vectors = [code.shuffle(a, b, half) for a, b in pairs for half in (low, high)]
    return vectors


def _row_pointers(code: Code, base: Any, stride: Any, rows: Any) -> list[Any]:
    """Lanes past the last row repeat it, so a short tile needs no mask."""
    b, last = code.b, code.b.sub(rows, rows.type(1))
    lanes = (rows.type(lane) for lane in range(LANES))
    return [code.at(base, b.mul(stride, b.select(b.icmp_signed("<", lane, rows), lane, last))) for lane in lanes]


@emits(vector_of)
def _load_square(code: Code, x: Any, stride: Any, rows: Any, column: Any, pivot: Any, tile: Any) -> Any:
    """Transpose 16 columns into ``tile``, less ``pivot``. Returns their sum."""
    element, pointers, totals = code.types[0].dtype, _row_pointers(code, x, stride, rows), []
    for top, pivots in zip(range(0, LANES, REGISTER), code.registers(pivot), strict=True):
        loaded = []
        for left in range(0, LANES, REGISTER):
            raw = [code.read(code.at(row, column), left, REGISTER) for row in pointers[top : top + REGISTER]]
            for index, vector in enumerate(_transpose(code, [code.widen(vector, element) for vector in raw]), left):
                loaded.append(code.b.fsub(vector, pivots))
                code.write(tile, index * LANES + top, loaded[-1])
        while len(loaded) > 1:
            loaded = [code.b.fadd(a, b) for a, b in zip(loaded[::2], loaded[1::2], strict=True)]
        totals += loaded
    return code.join(totals)


@emits(nothing)
def _store_square(code: Code, y: Any, stride: Any, rows: Any, column: Any, sums: Any, scale: Any, offset: Any) -> None:
    """Transpose ``scale * sums + offset`` for 16 outputs into y, and clear the sums."""
    pointers, factor = _row_pointers(code, y, stride, rows), code.registers(scale)[0]
    for top, offsets in zip(range(0, LANES, REGISTER), code.registers(offset), strict=True):
        for left in range(0, LANES, REGISTER):
            places = [index * LANES + top for index in range(left, left + REGISTER)]
            vectors = [code.multiply_add(code.read(sums, place, REGISTER), factor, offsets) for place in places]
            for row, vector in zip(pointers[top : top + REGISTER], _transpose(code, vectors), strict=True):
                code.write(code.at(row, column), left, code.narrow(vector, code.types[0].dtype))
    for index in range(LANES):
        code.write(sums, index * LANES, scale.type(None))


@emits(nothing)
def fetch(code: Code, ahead: Any, stride: Any, piece: Any) -> None:
    """Prefetch piece number ``piece`` of the next panel. Pieces go down the 16 rows, then along them."""
    b = code.b
    row = b.bitcast(code.at(ahead, b.mul(b.and_(piece, I64(LANES - 1)), stride)), I8.as_pointer())
    start = code.at(row, b.mul(b.lshr(piece, I64(4)), I64(PIECE_BYTES)))
    for offset in range(0, PIECE_BYTES, 64):
        code.prefetch(code.at(start, offset))


@jitted
def row_mean(x: Pointer, count: int) -> float:
    """The mean, to fp64 accuracy."""
    whole = count - count % LANES
    total = as_double(load_first(x, whole, count - whole))
    for i in range(0, whole, LANES):
        total = total + as_double(load(x, i))
    return sum_lanes(total) / count


@jitted
def _load_panel(x: Pointer, stride: int, rows: int, count: int, pivot: Lanes, tile: Pointer, ahead: Pointer) -> Lanes:
    """Transpose ``count`` columns into ``tile``, less ``pivot``. Returns their sum in fp64."""
    whole = count - count % LANES
    total = as_double(splat(x, 0))
    for column in range(0, whole, LANES):
        for piece in range(column // LANES * EARLY_PIECES, (column // LANES + 1) * EARLY_PIECES):
            fetch(ahead, stride, piece)
        total = total + as_double(_load_square(x, stride, rows, column, pivot, at(tile, column * LANES)))
    for column in range(whole, count):
        for lane in range(LANES):
            tile[column * LANES + lane] = get(x, min(lane, rows - 1) * stride + column)
    for column in range(whole, count):
        value = load(tile, column * LANES) - pivot
        store(tile, column * LANES, value)
        total = total + as_double(value)
    return total


@jitted
def sweep(
    accumulate: Callable[..., None],
    plan: Plan,
    x: Pointer,
    y: Pointer,
    n: int,
    stride: int,
    scratch: int,
    part: int,
    parts: int,
) -> None:
    """Call ``accumulate(plan, block, panel, tile, sums, ahead, stride)`` for all this part's panels.

    ``ahead`` points to the 16 rows that will be loaded next, for ``accumulate`` to prefetch as it works.
    """
    totals = pointer(scratch, np.float64)
    sums = reals(scratch + plan.block * LANES * 8, x)
    tile = at(sums, (plan.block + LANES) * LANES)
    bias = pointer(plan.bias, np.float64)
    blocks = (plan.outputs + plan.block - 1) // plan.block
    panels = (plan.inputs + plan.panel - 1) // plan.panel
    count = (n + LANES - 1) // LANES * blocks
    begin = count * part // parts
    zero, scale = splat(x, 0), splat(x, plan.scale)
    pivot, input_sum = zero, as_double(zero)
    for i in range(0, plan.block * LANES, LANES):
        store(sums, i, zero)
        store(totals, i, as_double(zero))

    for task in range(begin, count * (part + 1) // parts):
        row, block = task // blocks * LANES, task % blocks
        rows, source = min(LANES, n - row), at(x, row * stride)
        outputs = min(plan.block, plan.outputs - block * plan.block)
        new_rows = block == 0 or task == begin
        if new_rows and plan.pivoted:
            for lane in range(LANES):
                tile[lane] = row_mean(at(source, lane * stride), plan.inputs) if lane < rows else tile[rows - 1]
            pivot = load(tile, 0)

        for panel in range(panels):
            first = panel * plan.panel
            ahead = at(source, first + plan.panel if panel + 1 < panels else LANES * stride)
            if new_rows or panels > 1:
                loaded = _load_panel(
                    at(source, first), stride, rows, min(plan.panel, plan.inputs - first), pivot, tile, ahead
                )
                input_sum = input_sum + loaded if panel else loaded
            accumulate(plan, block, panel, tile, sums, ahead, stride)
            if panels > plan.window and (panel % plan.window == 0 or panel == panels - 1):
                for i in range(0, outputs * LANES, LANES):
                    total = load(totals, i) + as_double(load(sums, i))
                    store(sums, i, as_real(total, x) if panel == panels - 1 else zero)
                    store(totals, i, as_double(zero) if panel == panels - 1 else total)

        if plan.pivoted:
            for i in range(outputs):
                restored = multiply_add(pivot, splat(x, bias[block * plan.block + i]), load(sums, i * LANES))
                store(sums, i * LANES, restored)
        offset = as_real(input_sum * splat(totals, -plan.shift * plan.scale), x) if plan.shift else zero
        target, whole = at(y, row * plan.outputs + block * plan.block), outputs - outputs % LANES
        for column in range(0, whole, LANES):
            _store_square(target, plan.outputs, rows, column, at(sums, column * LANES), scale, offset)
        for column in range(whole, outputs):
            store(sums, column * LANES, multiply_add(load(sums, column * LANES), scale, offset))
            for lane in range(rows):
                put(target, lane * plan.outputs + column, sums[column * LANES + lane])
            store(sums, column * LANES, zero)
