"""Bit matrix: ``y = scale * (x @ unpack(bits).T - shift * x.sum(1, keepdim=True))``, on ``tl.dot``.

A program owns ROWS × BLOCK outputs over one *span* of inputs, and unpacks 32 inputs' bits at a time. The entries
are exact in bf16, and an fp32 value is the exact sum of three bf16 values, so three products keep full accuracy.
The shift, rounded to a multiple of 1/256, is folded into the entries, which stay exact. Only the small rest is
subtracted at the end, so centering hardly cancels.

Bytes: y once, and x once for each BLOCK of outputs. Programs that share rows are adjacent, so rereads hit L2.
"""

from typing import Any

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from gpuproj_kernels.gpu.device import INTERPRETED, Device, Pointer, Size, Tile, describe, real_type, row_stride, upload
from gpuproj_kernels.gpu.tiles import store_rounded, sum_shares
from gpuproj_kernels.layouts import Discrete, padded
from gpuproj_kernels.structures import Product, ceil_div, next_power_of_two

WORD = tl.constexpr(32)
FEW_ROWS = 16  # the smallest tile of a matrix unit; batches this small get a variant of their own
LONGEST_SPAN = 1 << 16  # bounds the rounding error of one fp32 sum
SHORTEST_SPAN = 1 << 12  # shorter spans would cost more in shares than they gain in programs


@triton.jit
def _leading_bits(values: Tile) -> Tile:
    """The part of fp32 values that bf16 holds exactly."""
    return (values.to(tl.int32, bitcast=True) & -0x10000).to(tl.float32, bitcast=True)


@triton.jit(do_not_specialize=["rows", "stride", "span"])
def bit_matmul(
    x: Pointer,
    y: Pointer,
    words: Pointer,
    rows: tl.int64,
    stride: tl.int64,
    span: Size,
    scale: tl.float64,
    fine_shift: tl.float64,
    ALIGN: tl.constexpr,
    INPUTS: tl.constexpr,
    OUTPUTS: tl.constexpr,
    ROWS: tl.constexpr,
    BLOCK: tl.constexpr,
    SIGNED: tl.constexpr,
    COARSE_SHIFT: tl.constexpr,
    CENTRED: tl.constexpr,
    THREE_TERMS: tl.constexpr,
    OPERAND: tl.constexpr,
    REAL: tl.constexpr,
) -> None:
    BLOCKS: tl.constexpr = (OUTPUTS + BLOCK - 1) // BLOCK
    STEPS: tl.constexpr = (INPUTS + WORD - 1) // WORD
    program, shares = tl.program_id(0), tl.cdiv(STEPS, span)
    share = program // BLOCKS % shares
    row = (program // BLOCKS // shares).to(tl.int64) * ROWS + tl.arange(0, ROWS)[:, None]
    output = program % BLOCKS * BLOCK + tl.arange(0, BLOCK)[None, :]
    lane = tl.arange(0, WORD)
    sums = tl.zeros([ROWS, BLOCK], REAL)
    input_sums = tl.zeros([ROWS], tl.float64)
    for step in range(share * span, tl.minimum((share + 1) * span, STEPS)):
        column = step * WORD + lane[None, :]
        values = tl.load(x + row * stride * ALIGN + column, (row < rows) & (column < INPUTS), 0.0)
        marks = words + tl.cast(step, tl.int64) * ((1 + SIGNED) * BLOCKS * BLOCK) + output
        weights = tl.where((tl.load(marks) >> lane[:, None]) & 1 != 0, 1.0 - COARSE_SHIFT, 0.0 - COARSE_SHIFT)
        if SIGNED:
            weights = tl.where(
                (tl.load(marks + BLOCKS * BLOCK) >> lane[:, None]) & 1 != 0, -1.0 - COARSE_SHIFT, weights
            )
        weights = weights.to(OPERAND)
        if CENTRED:
            input_sums += tl.sum(values.to(REAL), 1).to(tl.float64)
        if THREE_TERMS:
            high = _leading_bits(values)
            middle = _leading_bits(values - high)
            part = tl.dot((values - high - middle).to(OPERAND), weights, input_precision="ieee")
            part = tl.dot(middle.to(OPERAND), weights, part, input_precision="ieee")
            # Matrix units truncate as they accumulate, so the running sum is kept outside them.
            sums += tl.dot(high.to(OPERAND), weights, part, input_precision="ieee")
        else:
            sums = tl.dot(values.to(OPERAND), weights, sums, input_precision="ieee", out_dtype=REAL)
    if CENTRED:
        sums -= (input_sums * fine_shift).to(REAL)[:, None]
    target = y + (share * rows + row) * OUTPUTS + output
    store_rounded(target, sums * tl.full([], scale, REAL), (row < rows) & (output < OUTPUTS))


def _arithmetic(dtype: torch.dtype, device: Device) -> tuple[Any, int, int]:
    """The operands' type, and the largest tile (rows, outputs) that compiles without spilling."""
    if dtype == torch.float64 or not device.tensor_cores:
        side = 16 if dtype == torch.float64 and not device.fp64_tensor_cores else 32
        return real_type(dtype), side, side
    operand = tl.float16 if dtype == torch.float16 else tl.bfloat16
    # The interpreter has no bf16 arithmetic. The same values, held in fp32, give the same products.
    return tl.float32 if INTERPRETED else operand, 64 if dtype == torch.float32 else 128, 128


def prepare(matrix: Discrete, dtype: torch.dtype) -> Product:
    device, d, m = describe(matrix.device), matrix.inputs, matrix.outputs
    operand, most_rows, widest = _arithmetic(dtype, device)
    block = min(widest, max(16, next_power_of_two(m)))
    planes = padded(matrix.bit_planes(), 4).view(np.dtype("<i4"))
    words = upload(padded(planes.transpose(2, 0, 1), block), matrix.device)  # (steps, planes, outputs)
    coarse_shift = round(matrix.shift * 256) / 256 if abs(matrix.shift) <= 1 and not matrix.signed else 0.0

    def product(x: Tensor) -> Tensor:
        # Accesses that cannot be vectorised need a register for each address, so they get half the rows.
        aligned = not (x.data_ptr() | (x.stride(0) | d | m) * dtype.itemsize) % 16
        tile_rows = FEW_ROWS if len(x) <= FEW_ROWS else max(FEW_ROWS, most_rows if aligned else most_rows // 2)
        wanted = device.processors // (ceil_div(len(x), tile_rows) * ceil_div(m, block))
        span = ceil_div(len(words), max(ceil_div(d, LONGEST_SPAN), min(wanted, d // SHORTEST_SPAN)))
        shares = ceil_div(len(words), span)
        # No more threads than can each load 16 bytes of a tile of x.
        threads = min(256 if tile_rows * block >= 64 * 128 else 128, tile_rows * WORD.value * dtype.itemsize // 16)

        def launch(x: Tensor, y: Tensor) -> None:
            device.launch(
                bit_matmul,
                ceil_div(len(x), tile_rows) * shares * ceil_div(m, block),
                x,
                y,
                words,
                rows=len(x),
                **row_stride(x),
                span=span,
                scale=matrix.scale,
                fine_shift=matrix.shift - coarse_shift,
                INPUTS=d,
                OUTPUTS=m,
                ROWS=tile_rows,
                BLOCK=block,
                SIGNED=int(matrix.signed),
                COARSE_SHIFT=coarse_shift,
                CENTRED=matrix.shift != coarse_shift,
                THREE_TERMS=dtype == torch.float32 and device.tensor_cores,
                OPERAND=operand,
                REAL=real_type(dtype),
                **device.threads(threads),
            )

        return sum_shares(x, m, shares, launch)

    return product
