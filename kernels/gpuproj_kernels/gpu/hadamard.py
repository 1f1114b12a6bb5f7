"""Hadamard: ``y = scale * hadamard(pad(x * signs))[:, rows]``, and its transpose.

While a row fits on chip there is one launch and no intermediate: a program owns ROWS whole rows, reads them
once and writes the kept outputs once. A longer row takes one more pass over an fp32 (or fp64) intermediate for
each further factor of up to 512. The sign flip, the padding and the sampling ride on the first and last pass.
"""

from typing import Any

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from gpuproj_kernels.gpu.device import Device, Pointer, Tile, describe, real_dtype, real_type, row_stride, upload
from gpuproj_kernels.gpu.tiles import rows_at_a_time, store_rounded
from gpuproj_kernels.structures import Hadamard, Product, ceil_div, host, next_power_of_two, previous_power_of_two

THREAD_BYTES = 64  # values that a thread holds, until a program has MAX_THREADS
MAX_THREADS = 512
LARGEST_TILE_BYTES = 128 << 10  # half of a processor's registers
SMALLEST_TILE = 2048  # short rows are taken several at a time, to fill four warps
STRIDED_TILE_BYTES = 32 << 10
STRIDED_RUN_BYTES = 64  # a later pass reads and writes runs at least this long: two whole memory sectors


@triton.jit
def butterflies(values: Tile, ROWS: tl.constexpr, SIZE: tl.constexpr) -> Tile:
    """The unnormalised transform of the last axis.

    Every stage splits neighbours and writes sums, then differences. Reshapes cost nothing, so threads exchange
    values only when they run out of pairs of their own, not at every stage.
    """
    for stage in tl.static_range(15):
        if (1 << stage) < SIZE:
            even, odd = tl.split(tl.reshape(values, [ROWS, SIZE // 2, 2]))
            values = tl.reshape(tl.permute(tl.join(even + odd, even - odd), [0, 2, 1]), [ROWS, SIZE])
    return values


@triton.jit
def load_row(source: Pointer, present: Tile, column: Tile, slots: Pointer, LIMIT: tl.constexpr) -> Tile:
    """Positions ``column`` of rows that are zero from LIMIT on. ``slots`` says where each is stored, or is -1."""
    inside = column < LIMIT
    if slots is not None:
        column = tl.load(slots + column, inside, -1)
        inside = column >= 0
    return tl.load(source + column, present & inside, 0.0)


@triton.jit
def store_row(target: Pointer, values: Tile, present: Tile, column: Tile, slots: Pointer, LIMIT: tl.constexpr) -> None:
    """The transpose of ``load_row``."""
    inside = column < LIMIT
    if slots is not None:
        column = tl.load(slots + column, inside, -1)
        inside = column >= 0
    store_rounded(target + column, values, present & inside)


@triton.jit
def flip(values: Tile, signs: Pointer, column: Tile, LIMIT: tl.constexpr) -> Tile:
    if signs is not None:
        values = tl.where(tl.load(signs + column, column < LIMIT, 1) < 0, -values, values)
    return values


@triton.jit(do_not_specialize=["rows", "stride"])
def hadamard_pass(
    x: Pointer,
    y: Pointer,
    input_signs: Pointer,
    input_slots: Pointer,
    output_signs: Pointer,
    output_slots: Pointer,
    kept: Pointer,
    rows: tl.int64,
    stride: tl.int64,
    scale: tl.float64,
    ALIGN: tl.constexpr,
    INPUT_LIMIT: tl.constexpr,
    OUTPUT_LIMIT: tl.constexpr,
    OUTPUTS: tl.constexpr,
    SIZE: tl.constexpr,
    DONE: tl.constexpr,
    RADIX: tl.constexpr,
    ROWS: tl.constexpr,
    KEPT: tl.constexpr,
    REAL: tl.constexpr,
) -> None:
    """Transform ROWS sets of RADIX values DONE apart: whole rows, one piece of a row, or adjacent sets of one row."""
    program, which, place = tl.program_id(0), tl.arange(0, ROWS)[:, None], tl.arange(0, RADIX)[None, :]
    if RADIX == SIZE:
        row, column = program.to(tl.int64) * ROWS + which, place
    else:
        PROGRAMS: tl.constexpr = SIZE // (RADIX * ROWS)
        first = program % PROGRAMS * ROWS
        # A tile of one: Triton 3.9's interpreter loses the dtype of a scalar mask when it broadcasts it.
        row = tl.full([1, 1], program // PROGRAMS, tl.int64)
        column = tl.multiple_of(first // DONE * (DONE * RADIX) + first % DONE, ROWS) + which + place * DONE
    values = load_row(x + row * stride * ALIGN, row < rows, column, input_slots, INPUT_LIMIT).to(REAL)
    values = butterflies(flip(values, input_signs, column, INPUT_LIMIT), ROWS, RADIX)
    if kept is not None:
        column = tl.arange(0, KEPT)[None, :]
        index = tl.reshape(which * RADIX + tl.load(kept + column, column < OUTPUTS, 0), [ROWS * KEPT])
        values = tl.reshape(tl.gather(tl.reshape(values, [ROWS * RADIX]), index, 0), [ROWS, KEPT])
    values = flip(values * tl.full([], scale, REAL), output_signs, column, OUTPUT_LIMIT)
    store_row(y + row * OUTPUTS, values, row < rows, column, output_slots, OUTPUT_LIMIT)


def largest_tile(dtype: torch.dtype, device: Device) -> int:
    """The longest transform that fits on chip: an exchange between threads passes it through shared memory."""
    return previous_power_of_two(min(LARGEST_TILE_BYTES, device.shared_bytes)) // real_dtype(dtype).itemsize


def tile_threads(values: int, dtype: torch.dtype, device: Device) -> dict[str, int]:
    return device.threads(min(MAX_THREADS, max(128, values * real_dtype(dtype).itemsize // THREAD_BYTES)))


def slots_of(rows: Tensor | None, size: int) -> Tensor | None:
    """For each of ``size`` positions its place among ``rows``, or -1. None if that is the position itself."""
    if rows is None or np.array_equal(host(rows), np.arange(size)):
        return None
    slots = np.full(size, -1, np.int16 if len(rows) < 2**15 else np.int32)
    slots[host(rows)] = np.arange(len(rows))
    return upload(slots, rows.device)


def _passes(size: int, dtype: torch.dtype, device: Device, scattered: bool = False) -> list[dict[str, int]]:
    """The fewest passes that cover ``size``. Among those, the first gets a tile that leaves room for other programs."""
    itemsize, largest = real_dtype(dtype).itemsize, largest_tile(dtype, device)
    if scattered:  # the first pass then needs a register for each address too
        largest = min(largest, LARGEST_TILE_BYTES // 2 // itemsize)
    if size <= largest:
        return [{"DONE": 1, "RADIX": size, "ROWS": max(1, SMALLEST_TILE // size)}]
    tile = min(largest, STRIDED_TILE_BYTES // itemsize)
    radix, later = tile * itemsize // STRIDED_RUN_BYTES, 1
    while largest * radix**later < size:
        later += 1
    done = max(tile, size // radix**later)
    passes = [{"DONE": 1, "RADIX": done, "ROWS": 1}]
    while done < size:
        step = min(radix, size // done)
        passes.append({"DONE": done, "RADIX": step, "ROWS": tile // step})
        done *= step
    return passes


def prepare(matrix: Hadamard, dtype: torch.dtype) -> Product:
    device, size, m = describe(matrix.device), matrix.size, matrix.outputs
    plain = dict.fromkeys(["input_signs", "input_slots", "output_signs", "output_slots", "kept"])
    sizes = {"INPUT_LIMIT": size, "OUTPUT_LIMIT": size, "OUTPUTS": size, "SIZE": size, "KEPT": 1}
    slots = slots_of(matrix.rows, size)
    tiles = _passes(size, dtype, device, scattered=matrix.transposed and slots is not None)
    passes: list[dict[str, Any]] = [plain | sizes | {"scale": 1.0} | tile for tile in tiles]
    first, last = passes[0], passes[-1]
    last.update(scale=matrix.scale, OUTPUTS=m)
    if matrix.transposed:
        first.update(input_slots=slots)
        last.update(output_signs=matrix.signs, OUTPUT_LIMIT=m)
    else:
        first.update(input_signs=matrix.signs, INPUT_LIMIT=matrix.inputs)
        if slots is not None and first is last and 2 * m <= size:  # few outputs: gather them, for a coalesced store
            last.update(kept=matrix.rows, KEPT=next_power_of_two(m), OUTPUT_LIMIT=m)
        else:
            last.update(output_slots=slots)

    def launch(x: Tensor, y: Tensor, plan: dict[str, Any]) -> None:
        tile = plan["ROWS"] * plan["RADIX"]
        options = {"REAL": real_type(dtype), **tile_threads(tile, dtype, device)}
        device.launch(
            hadamard_pass, ceil_div(len(x) * size, tile), x, y, rows=len(x), **row_stride(x), **plan, **options
        )

    def product(x: Tensor) -> Tensor:
        y = x.new_empty(len(x), m)
        if first is last:
            launch(x, y, first)
            return y
        step = rows_at_a_time(size * real_dtype(dtype).itemsize)
        for source, target in zip(x.split(step), y.split(step), strict=True):
            between = x.new_empty(len(source), size, dtype=real_dtype(dtype))
            for plan in passes:  # a program reads and writes the same places, so middle passes work in place
                launch(source if plan is first else between, target if plan is last else between, plan)
        return y

    return product
