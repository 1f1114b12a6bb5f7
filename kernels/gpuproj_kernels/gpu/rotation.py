"""Rotation: the steps of ``structures.rotation_steps``, in one launch while a row fits on chip.

A program owns ROWS whole rows and holds their heads and tails as two tiles of one shape, so every step but the
transform is elementwise. Bytes: x once and y once. A longer row takes the same steps as torch ops around the
Hadamard kernel.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from gpuproj_kernels import structures
from gpuproj_kernels.gpu import hadamard
from gpuproj_kernels.gpu.device import Pointer, describe, real_dtype, real_type, row_stride
from gpuproj_kernels.gpu.hadamard import butterflies, flip, load_row, store_row
from gpuproj_kernels.gpu.tiles import rows_at_a_time
from gpuproj_kernels.reference.rotation import traceable
from gpuproj_kernels.structures import Hadamard, Product, Rotation, ceil_div

FLIP, TRANSFORM, SWAP = map(tl.constexpr, (structures.FLIP, structures.TRANSFORM, structures.SWAP))
TILES_HELD = 4  # head, tail, their signs and their slots together need the registers of about this many heads


@triton.jit(do_not_specialize=["rows", "stride"])
def rotate(
    x: Pointer,
    y: Pointer,
    signs: Pointer,
    input_slots: Pointer,
    output_slots: Pointer,
    rows: tl.int64,
    stride: tl.int64,
    scale: tl.float64,
    ALIGN: tl.constexpr,
    WIDTH: tl.constexpr,
    OUTPUTS: tl.constexpr,
    HEAD: tl.constexpr,
    ROWS: tl.constexpr,
    STEPS: tl.constexpr,
    STEP_COUNT: tl.constexpr,
    TURN: tl.constexpr,
    REAL: tl.constexpr,
) -> None:
    """Byte i of STEPS is step i in its low four bits, and its row of signs in the high four."""
    row = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)[:, None]
    column = tl.arange(0, HEAD)[None, :]
    paired = column < WIDTH - HEAD
    head = load_row(x + row * stride * ALIGN, row < rows, column, input_slots, WIDTH).to(REAL)
    if WIDTH > HEAD:
        tail = load_row(x + row * stride * ALIGN, row < rows, HEAD + column, input_slots, WIDTH).to(REAL)
    for i in tl.static_range(STEP_COUNT):
        if (STEPS >> 8 * i) & 15 == FLIP:
            head = flip(head, signs + ((STEPS >> 8 * i + 4) & 15) * HEAD, column, HEAD)
        elif (STEPS >> 8 * i) & 15 == TRANSFORM:
            head = butterflies(head, ROWS, HEAD) * tl.full([], HEAD**-0.5, REAL)
        elif (STEPS >> 8 * i) & 15 == SWAP:
            head, tail = tl.where(paired, tail, head), head
        else:
            turn = TURN * tl.load(signs + ((STEPS >> 8 * i + 4) & 15) * HEAD + column).to(REAL)
            half = tl.full([], 0.5**0.5, REAL)
            head, tail = tl.where(paired, (head + turn * tail) * half, head), (tail - turn * head) * half
    store_row(y + row * OUTPUTS, head * tl.full([], scale, REAL), row < rows, column, output_slots, WIDTH)
    if WIDTH > HEAD:
        store_row(y + row * OUTPUTS, tail * tl.full([], scale, REAL), row < rows, HEAD + column, output_slots, WIDTH)


def prepare(matrix: Rotation, dtype: torch.dtype) -> Product:
    device, head, m = describe(matrix.device), matrix.head, matrix.outputs
    held = TILES_HELD * head * real_dtype(dtype).itemsize
    if head > hadamard.largest_tile(dtype, device) or held > hadamard.LARGEST_TILE_BYTES:
        return _in_several_launches(matrix, dtype)
    slots, tile_rows = hadamard.slots_of(matrix.rows, matrix.width), max(1, hadamard.SMALLEST_TILE // head)
    steps = sum((step | row << 4) << 8 * i for i, (step, row) in enumerate(matrix.steps))

    def product(x: Tensor) -> Tensor:
        y = x.new_empty(len(x), m)
        device.launch(
            rotate,
            ceil_div(len(x), tile_rows),
            x,
            y,
            matrix.signs,
            input_slots=slots if matrix.transposed else None,
            output_slots=None if matrix.transposed else slots,
            rows=len(x),
            **row_stride(x),
            scale=matrix.scale,
            WIDTH=matrix.width,
            OUTPUTS=m,
            HEAD=head,
            ROWS=tile_rows,
            STEPS=steps,
            STEP_COUNT=len(matrix.steps),
            TURN=-1 if matrix.transposed else 1,
            REAL=real_type(dtype),
            **hadamard.tile_threads(tile_rows * head, dtype, device),
        )
        return y

    return product


def _in_several_launches(matrix: Rotation, dtype: torch.dtype) -> Product:
    real = real_dtype(dtype)
    transform = hadamard.prepare(Hadamard(height=matrix.head, width=matrix.head, device=matrix.device), real)
    step = rows_at_a_time(TILES_HELD * matrix.width * real.itemsize)

    def product(x: Tensor) -> Tensor:
        y = x.new_empty(len(x), matrix.outputs)
        for source, target in zip(x.split(step), y.split(step), strict=True):
            target.copy_(matrix.scale * traceable(matrix, source.to(real), lambda head, _: transform(head)))
        return y

    return product
