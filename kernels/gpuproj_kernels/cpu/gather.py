"""Gather-sum: ``y = scale * ((x[:, indices] * signs).sum(-1) - shift * x.sum(1, keepdim=True))``.

Within a panel, the runs of nonzeros are sorted by length and interleaved four at a time, so four sums are in
flight and the loop's length is predictable. Many rows go through ``tiles.sweep``, where an index costs one
vector load for 16 rows. A few rows, or rows of which little is read, are gathered where they lie.
"""

import functools

import numpy as np
import torch
from torch import Tensor

from gpuproj_kernels.cpu import tiles
from gpuproj_kernels.cpu.runtime.launch import Launcher
from gpuproj_kernels.cpu.runtime.simd import (
    LANES,
    Plan,
    Pointer,
    at,
    get,
    jitted,
    load,
    multiply_add,
    pointer,
    put,
    reals,
    splat,
    store,
)
from gpuproj_kernels.layouts import Discrete, cut_into_runs
from gpuproj_kernels.structures import Product, ceil_div

GROUP = 4  # runs summed side by side: enough to hide the latency of an addition
PANEL = 1024  # a tile of 64 KB: smaller ones stay in the first-level cache, but cut the lists into too many runs
BLOCK = 2048  # 128 KB of sums
ENTRY_CYCLES = 2.5
INDEX_UNIT = 8  # indices are stored times 8, so that an address is base + index * 8 bytes, which x86 forms for free


def _layout(matrix: Discrete, panel: int, block: int) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The plan's arrays, and the row sums of S.

    The groups for a (block, panel) are ``starts[i]:starts[i + 1]``. Group g adds to the four outputs
    ``targets[g]``, and its entries are ``bounds[g]:bounds[g + 1]``. Padding has weight 0 and a spare target.
    """
    runs = cut_into_runs(matrix, panel)
    panels = ceil_div(matrix.inputs, panel)
    steps = runs.outputs // block * panels + runs.panels
    order = np.argsort(steps * (panel + 1) - runs.lengths, kind="stable")
    counts = np.bincount(steps, minlength=ceil_div(matrix.outputs, block) * panels)
    starts = np.append(0, np.cumsum(-(-counts // GROUP)))
    slots = np.empty_like(order)
    slots[order] = np.arange(len(order)) + np.repeat(starts[:-1] * GROUP - (np.cumsum(counts) - counts), counts)
    lengths, targets = (
        np.zeros(starts[-1] * GROUP, np.int64),
        np.full(starts[-1] * GROUP, block * INDEX_UNIT, np.uint16),
    )
    lengths[slots], targets[slots] = runs.lengths, runs.outputs % block * INDEX_UNIT
    bounds = np.append(0, np.cumsum(lengths[::GROUP] * GROUP))
    places = runs.places(bounds[slots // GROUP] + slots % GROUP, GROUP)
    indices, weights = np.zeros(bounds[-1], np.uint16), np.zeros(bounds[-1], np.float32)
    indices[places], weights[places] = runs.inputs * INDEX_UNIT, runs.signs
    row_sums = np.bincount(np.repeat(runs.outputs, runs.lengths), runs.signs, matrix.outputs)
    return {"starts": starts, "bounds": bounds, "targets": targets, "indices": indices, "weights": weights}, row_sums


def _costs(matrix: Discrete) -> tuple[float, float]:
    """The rough cycles for one row gathered where it lies, and for a tile of 16."""
    gathers = ENTRY_CYCLES * matrix.nonzeros
    return gathers + 4 * matrix.outputs + (matrix.inputs / 4 if matrix.shift else 0), gathers + tiles.transpose_cycles(
        matrix
    )


def cycles(matrix: Discrete, rows: int) -> float:
    """The rough cost of up to 16 rows."""
    row_cycles, sixteen_cycles = _costs(matrix)
    return min(rows * row_cycles, sixteen_cycles)


def prepare(matrix: Discrete, dtype: torch.dtype) -> Product:
    d, m = matrix.inputs, matrix.outputs
    panel, block = min(PANEL, ceil_div(d, LANES) * LANES), min(BLOCK, ceil_div(m, LANES) * LANES)
    arrays, row_sums = _layout(matrix, panel, block)
    fields = tiles.plan_fields(matrix, row_sums, panel, block) | arrays | {"element_bytes": dtype.itemsize}
    size = tiles.scratch_bytes(dtype, panel, block)
    launcher = functools.cache(lambda kernel: Launcher(kernel, dtype, size, **fields))
    row_cycles, sixteen_cycles = _costs(matrix)

    def product(x: Tensor) -> Tensor:
        n = x.shape[0]
        if min(n, LANES) * row_cycles <= sixteen_cycles:
            return launcher(gather_rows).multiply(x, m, n, n * row_cycles)
        return launcher(gather_tiles).multiply(x, m, tiles.tasks(n, m, block), ceil_div(n, LANES) * sixteen_cycles)

    return product


@jitted
def _accumulate(plan: Plan, block: int, panel: int, tile: Pointer, sums: Pointer, ahead: Pointer, stride: int) -> None:
    starts = at(pointer(plan.starts, np.int64), block * ((plan.inputs + plan.panel - 1) // plan.panel) + panel)
    bounds, targets = pointer(plan.bounds, np.int64), pointer(plan.targets, np.uint16)
    indices, weights = pointer(plan.indices, np.uint16), pointer(plan.weights, np.float32)
    unit = LANES // INDEX_UNIT
    # The pieces of the next panel that loading this one did not prefetch are spread evenly over the groups.
    piece, credit, groups = plan.panel // LANES * tiles.EARLY_PIECES, 0, starts[1] - starts[0]
    late = plan.panel * plan.element_bytes * LANES // tiles.PIECE_BYTES - piece
    for group in range(starts[0], starts[1]):
        credit += late
        while credit >= groups:
            tiles.fetch(ahead, stride, piece)
            piece, credit = piece + 1, credit - groups
        t0, t1 = targets[GROUP * group] * unit, targets[GROUP * group + 1] * unit
        t2, t3 = targets[GROUP * group + 2] * unit, targets[GROUP * group + 3] * unit
        s0, s1, s2, s3 = load(sums, t0), load(sums, t1), load(sums, t2), load(sums, t3)
        entry, end = bounds[group], bounds[group + 1]
        while entry < end:
            s0 = multiply_add(load(tile, indices[entry] * unit), splat(tile, weights[entry]), s0)
            s1 = multiply_add(load(tile, indices[entry + 1] * unit), splat(tile, weights[entry + 1]), s1)
            s2 = multiply_add(load(tile, indices[entry + 2] * unit), splat(tile, weights[entry + 2]), s2)
            s3 = multiply_add(load(tile, indices[entry + 3] * unit), splat(tile, weights[entry + 3]), s3)
            entry += GROUP
        store(sums, t0, s0)
        store(sums, t1, s1)
        store(sums, t2, s2)
        store(sums, t3, s3)


def gather_tiles(plan: Plan, x: Pointer, y: Pointer, n: int, stride: int, scratch: int, part: int, parts: int) -> None:
    tiles.sweep(_accumulate, plan, x, y, n, stride, scratch, part, parts)


def gather_rows(plan: Plan, x: Pointer, y: Pointer, n: int, stride: int, scratch: int, part: int, parts: int) -> None:
    """Each part owns whole rows and, without centering, reads only the inputs that are listed."""
    starts, bounds = pointer(plan.starts, np.int64), pointer(plan.bounds, np.int64)
    targets, indices = pointer(plan.targets, np.uint16), pointer(plan.indices, np.uint16)
    weights, bias = pointer(plan.weights, np.float32), pointer(plan.bias, np.float64)
    totals, rounded = pointer(scratch, np.float64), reals(scratch, x)
    for row in range(n * part // parts, n * (part + 1) // parts):
        mean = tiles.row_mean(at(x, row * stride), plan.inputs) if plan.shift else 0.0
        rounded[0] = mean
        pivot = rounded[0]
        offset = plan.shift * plan.inputs * (mean - pivot)
        step = 0
        for first in range(0, plan.outputs, plan.block):
            outputs = min(plan.block, plan.outputs - first)
            for i in range(outputs):
                totals[i] = pivot * bias[first + i] - offset
            for column in range(0, plan.inputs, plan.panel):
                source = at(x, row * stride + column)
                for group in range(starts[step], starts[step + 1]):
                    s0 = s1 = s2 = s3 = pivot - pivot
                    entry, end = bounds[group], bounds[group + 1]
                    while entry < end:
                        s0 += (get(source, indices[entry] // INDEX_UNIT) - pivot) * weights[entry]
                        s1 += (get(source, indices[entry + 1] // INDEX_UNIT) - pivot) * weights[entry + 1]
                        s2 += (get(source, indices[entry + 2] // INDEX_UNIT) - pivot) * weights[entry + 2]
                        s3 += (get(source, indices[entry + 3] // INDEX_UNIT) - pivot) * weights[entry + 3]
                        entry += GROUP
                    totals[targets[GROUP * group] // INDEX_UNIT] += s0
                    totals[targets[GROUP * group + 1] // INDEX_UNIT] += s1
                    totals[targets[GROUP * group + 2] // INDEX_UNIT] += s2
                    totals[targets[GROUP * group + 3] // INDEX_UNIT] += s3
                step += 1
            for i in range(outputs):
                put(y, row * plan.outputs + first + i, plan.scale * totals[i])
