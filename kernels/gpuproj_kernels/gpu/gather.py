"""Gather-sum: ``y = scale * ((x[:, indices] * signs).sum(-1) - shift * x.sum(1, keepdim=True))``.

A program owns ROWS rows of one *panel* of inputs, and walks the outputs in blocks. On chip, it reads its tile
of x once, coalesced, and gathers from shared memory; one coalesced load of indices serves all its rows. A row
wider than a panel is several programs' work, and their shares are added afterwards. The direct form loads only
the listed inputs from global memory, for rows of which little is read.

Bytes with one panel: x once, y once, and 2 for each padded nonzero for every ROWS rows, from L2.
"""

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from gpuproj_kernels.gpu.device import Device, Pointer, Size, describe, real_dtype, real_type, row_stride, upload
from gpuproj_kernels.gpu.tiles import store_rounded, sum_shares
from gpuproj_kernels.layouts import Discrete, Runs, cut_into_runs
from gpuproj_kernels.structures import Product, ceil_div, next_power_of_two

THREAD_BYTES = 128  # of x held by a thread, and again of gathered values: about half its registers
THREADS = 256  # two such programs fit a processor, so one loads while the other gathers
REREAD_RATIO = 32  # outputs for each input that is read again, which keeps rereads to 3% of the traffic
MAX_ROWS = 16
MAX_DEPTH = 16
DIRECT_ROWS, DIRECT_BLOCK, DIRECT_THREADS = 4, 32, 128  # small programs, so that a few rows still fill a card
DIRECT_RUN = 256  # longer lists are cut into panels for the same reason


@triton.jit(do_not_specialize=["rows", "stride", "splits"])
def gather_sum(
    x: Pointer,
    y: Pointer,
    entries: Pointer,
    starts: Pointer,
    bias: Pointer,
    rows: tl.int64,
    stride: tl.int64,
    splits: Size,
    scale: tl.float64,
    shift: tl.float64,
    ALIGN: tl.constexpr,
    INPUTS: tl.constexpr,
    OUTPUTS: tl.constexpr,
    ROWS: tl.constexpr,
    PANEL: tl.constexpr,
    BLOCK: tl.constexpr,
    DEPTH: tl.constexpr,
    ON_CHIP: tl.constexpr,
    CENTRED: tl.constexpr,
    REAL: tl.constexpr,
) -> None:
    PANELS: tl.constexpr = (INPUTS + PANEL - 1) // PANEL
    BLOCKS: tl.constexpr = (OUTPUTS + BLOCK - 1) // BLOCK
    program = tl.program_id(0)
    panel = program // splits % PANELS
    row = (program // splits // PANELS).to(tl.int64) * ROWS + tl.arange(0, ROWS)
    present = (row < rows)[:, None]
    source = x + row[:, None] * stride * ALIGN + panel * PANEL
    if ON_CHIP:
        column = tl.arange(0, PANEL)[None, :]
        inside = present & (panel * PANEL + column < INPUTS)
        values = tl.load(source + column, inside, 0.0).to(REAL)
        if CENTRED:  # take the mean off first, or long sums of positive inputs cancel
            pivot = tl.sum(values, 1)[:, None] / tl.minimum(PANEL, INPUTS - panel * PANEL)
            values = tl.where(inside, values - pivot, 0.0)
            offset = tl.full([], shift, REAL) * tl.sum(values, 1)[:, None]
        values = tl.reshape(values, [ROWS * PANEL])  # at rank 2, tl.gather becomes thousands of shuffles

    for block in range(program % splits, BLOCKS, splits):
        step = panel.to(tl.int64) * BLOCKS + block
        sums = tl.zeros([ROWS, BLOCK], REAL)
        for chunk in range(tl.load(starts + step), tl.load(starts + step + 1)):
            place = tl.arange(0, BLOCK)[:, None] * DEPTH + tl.arange(0, DEPTH)[None, :]
            entry = tl.load(entries + chunk * (BLOCK * DEPTH) + place).to(tl.int32)[None, :, :]
            index = tl.maximum(tl.abs(entry) - 1, 0)
            if ON_CHIP:
                index = tl.reshape(tl.arange(0, ROWS)[:, None, None] * PANEL + index, [ROWS * BLOCK * DEPTH])
                terms = tl.reshape(tl.gather(values, index, 0), [ROWS, BLOCK, DEPTH])
            else:
                terms = tl.load(source[:, :, None] + index, present[:, :, None] & (entry != 0), 0.0).to(REAL)
            sums += tl.sum(terms * tl.minimum(tl.maximum(entry, -1), 1).to(REAL), 2)
        if CENTRED:
            sums += pivot * tl.load(bias + step * BLOCK + tl.arange(0, BLOCK))[None, :] - offset
        output = block * BLOCK + tl.arange(0, BLOCK)[None, :]
        target = y + (panel * rows + row[:, None]) * OUTPUTS + output
        store_rounded(target, sums * tl.full([], scale, REAL), present & (output < OUTPUTS))


def _layout(runs: Runs, panels: int, blocks: int, block: int, depth: int, dtype: type) -> tuple[np.ndarray, np.ndarray]:
    """``entries`` is ``(chunks, block, depth)`` of ±(input + 1), padded with 0; ``starts`` gives each step's chunks."""
    steps = runs.panels * blocks + runs.outputs // block
    chunks = np.zeros(panels * blocks, np.int64)
    np.maximum.at(chunks, steps, -(-runs.lengths // depth))
    starts = np.append(0, np.cumsum(chunks))
    chunk, place = np.divmod(runs.places(starts[steps] * depth, 1), depth)
    entries = np.zeros((max(1, starts[-1]), block, depth), dtype)
    entries[chunk, np.repeat(runs.outputs % block, runs.lengths), place] = (runs.inputs + 1) * runs.signs
    return entries, starts


def _bias(matrix: Discrete, runs: Runs, panel: int, outputs: int) -> np.ndarray:
    """The row sums of ``S - shift`` within each panel, which restore the mean that was taken off."""
    widths = np.diff(np.arange(0, matrix.inputs, panel), append=matrix.inputs)
    cells = np.repeat(runs.panels * outputs + runs.outputs, runs.lengths)
    return np.bincount(cells, runs.signs, len(widths) * outputs) - matrix.shift * np.repeat(widths, outputs)


def _on_chip_tile(inputs: int, dtype: torch.dtype, device: Device) -> tuple[int, int]:
    """The threads of a program and the values that they hold. Twice the threads are used to avoid a second panel."""
    itemsize = real_dtype(dtype).itemsize
    tile = min(THREADS * THREAD_BYTES, device.shared_bytes) // itemsize
    return (2 * THREADS, 2 * tile) if tile < inputs <= 2 * tile < device.shared_bytes // itemsize else (THREADS, tile)


def prepare(matrix: Discrete, dtype: torch.dtype, on_chip: bool = True) -> Product:
    device, d, m = describe(matrix.device), matrix.inputs, matrix.outputs
    if on_chip:
        threads, budget = _on_chip_tile(d, dtype, device)
        narrowest = 16 * threads // (MAX_ROWS * dtype.itemsize)  # so that every thread loads 16 bytes
        panel = min(max(narrowest, next_power_of_two(d)), budget)
        tile_rows = min(budget // panel, MAX_ROWS)
    else:
        threads, budget, tile_rows = DIRECT_THREADS, DIRECT_ROWS * DIRECT_BLOCK * MAX_DEPTH, DIRECT_ROWS
        panel = ceil_div(d, max(1, matrix.nonzeros // (m * DIRECT_RUN)))
    runs = cut_into_runs(matrix, panel)
    # Each tl.gather stores the whole tile again, so each takes as many values as the registers allow.
    widest = next_power_of_two(m) if on_chip else DIRECT_BLOCK
    longest = next_power_of_two(int(runs.lengths.max(initial=1)))
    depth = max(1, min(longest, MAX_DEPTH, budget // (tile_rows * min(widest, threads))))
    block = min(widest, budget // (tile_rows * depth))
    panels, blocks = ceil_div(d, panel), ceil_div(m, block)
    layout = _layout(runs, panels, blocks, block, depth, np.int16 if on_chip else np.int32)
    entries, starts = (upload(array, matrix.device) for array in layout)
    bias = None
    if matrix.shift:
        bias = upload(
            _bias(matrix, runs, panel, blocks * block).astype(f"f{real_dtype(dtype).itemsize}"), matrix.device
        )

    def launch(x: Tensor, y: Tensor) -> None:
        tiles = ceil_div(len(x), tile_rows) * panels
        # Sharing a tile's outputs out rereads it, so on chip that is done only for outputs that outweigh it.
        splits = (
            min(blocks, max(1, m // (REREAD_RATIO * min(d, panel))), ceil_div(device.processors, tiles))
            if on_chip
            else blocks
        )
        device.launch(
            gather_sum,
            tiles * splits,
            x,
            y,
            entries,
            starts,
            bias,
            rows=len(x),
            **row_stride(x),
            splits=splits,
            scale=matrix.scale,
            shift=matrix.shift,
            INPUTS=d,
            OUTPUTS=m,
            ROWS=tile_rows,
            PANEL=panel,
            BLOCK=block,
            DEPTH=depth,
            ON_CHIP=on_chip,
            CENTRED=bias is not None,
            REAL=real_type(dtype),
            num_stages=1,
            **device.threads(threads, programs=2 if threads == THREADS and dtype != torch.float64 else 1),
        )

    return lambda x: sum_shares(x, m, panels, launch)
