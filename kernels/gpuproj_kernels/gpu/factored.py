"""``y = scale * x @ kron(factor, H).T``.

A program owns one row. A thread takes one position of every segment and mixes them in registers; the tile then goes
through the butterflies. So x is read once and y written once. Bound by memory in fp32, and by the mixing in half
precision. A row too long for the chip is only mixed here, into an fp32 intermediate.
"""

from dataclasses import replace

import numpy as np
import torch
import triton.language as tl
from torch import Tensor

from gpuproj_kernels.gpu import hadamard, passes
from gpuproj_kernels.gpu.butterflies import take_steps
from gpuproj_kernels.gpu.cards import Device
from gpuproj_kernels.gpu.launch import Kernel, Launch, real_dtype, real_type, rows_at_a_time, upload
from gpuproj_kernels.gpu.tiles import Pointer, blocked, exchanged, filled, line, places, stated, store_rounded
from gpuproj_kernels.gpu.views import Schedule
from gpuproj_kernels.layouts import padded
from gpuproj_kernels.structures import TRANSFORM, Factored, Hadamard, Product, next_power_of_two

SMALL_TILE = 1024  # the least that Gluon's layouts fill, and what a program takes of a row that it only mixes


@Kernel
def mix_and_transform(
    x: Pointer,
    y: Pointer,
    rows: tl.int64,
    stride: tl.int64,
    factor: Pointer,
    scale: tl.float64,
    COUNT: tl.constexpr,
    SIZE: tl.constexpr,
    ROWS: tl.constexpr,
    RADIX: tl.constexpr,
    STEPS: tl.constexpr,
    VIEWS: tl.constexpr,
    HEAD_VIEW: tl.constexpr,
    MIX: tl.constexpr,
    REAL: tl.constexpr,
    ALIGN: tl.constexpr,
) -> None:
    """``factor`` is transposed, and padded to ``(COUNT, ROWS)``."""
    row, first = (tl.program_id(0) // (SIZE // RADIX)).to(tl.int64), tl.program_id(0) % (SIZE // RADIX) * RADIX
    source, tile = x + row * stride * ALIGN + first + line(RADIX, 1, 2, MIX), filled([ROWS, RADIX], 0, REAL, MIX)
    for segment in tl.static_range(COUNT):
        weights = tl.load(factor + segment * ROWS + line(ROWS, 0, 2, MIX))
        tile += weights[:, None] * tl.load(source + segment * SIZE).to(REAL)[None, :]
    tile = exchanged(tile, stated(VIEWS[0][0]))
    if STEPS is not None:
        tile, _ = take_steps(tile, tile, factor, 0, STEPS, VIEWS, None, 1)
    which, place = places(ROWS, 0, 2, stated(VIEWS[HEAD_VIEW][0])), places(RADIX, 1, 2, stated(VIEWS[HEAD_VIEW][0]))
    target = y + row * (COUNT * SIZE) + tl.multiple_of(first, RADIX) + which * SIZE + place
    store_rounded(target, tile * filled([], scale, REAL, MIX), which < COUNT)


def prepare(matrix: Factored, dtype: torch.dtype, device: Device) -> Product:
    count, size, d, real = len(matrix.factor), matrix.size, matrix.width, real_dtype(dtype)
    padding = next_power_of_two(count)
    on_chip = padding * size <= passes.largest_tile(dtype, device, 1 if device.explicit(dtype) else 2)
    radix = size if on_chip else min(size, max(1, SMALL_TILE // padding))
    tiers = device if on_chip and padding <= 32 and padding * radix >= SMALL_TILE else replace(device, gluon=False)
    tile = passes.tiling(radix, dtype, tiers, rows=padding)
    schedule = Schedule(tile, [(TRANSFORM, 0)] * on_chip, np.zeros((1, 1), bool))
    if tile.explicit:
        schedule.end_in_a_store(tail=False)
    launch = Launch(
        mix_and_transform,
        device,
        tile.explicit,
        tile.threads,
        factor=upload(padded(matrix.mixing.T, padding).astype(f"f{real.itemsize}"), matrix.device),
        scale=matrix.scale if on_chip else 1.0,
        COUNT=count,
        SIZE=size,
        ROWS=padding,
        RADIX=radix,
        STEPS=tuple(schedule.steps) or None,
        VIEWS=tile.constants()["VIEWS"],
        HEAD_VIEW=schedule.head,
        MIX=blocked([padding, radix // tile.threads], [1, 32], [1, tile.threads // 32], [1, 0])
        if tile.explicit
        else None,
        REAL=real_type(dtype),
    )

    def mixed(x: Tensor, dtype: torch.dtype) -> Tensor:
        y = x.new_empty((len(x), d), dtype=dtype)
        launch(len(x) * size // radix, x, y)
        return y

    if on_chip:
        return lambda x: mixed(x, dtype)
    rest = hadamard.prepare(Hadamard(height=size, width=size, device=matrix.device, scale=matrix.scale), real, device)

    def product(x: Tensor) -> Tensor:
        y, step = x.new_empty(x.shape), rows_at_a_time(2 * d * real.itemsize)
        for source, target in zip(x.split(step), y.split(step), strict=True):
            target.copy_(rest(mixed(source, real).view(-1, size)).view(-1, d))
        return y

    return product
