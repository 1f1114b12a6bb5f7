"""Rotation: the steps of ``structures.rotation_steps`` on one row in scratch.

Each part owns whole rows. A row is read once and its kept outputs are written once.
"""

import numpy as np
import torch

from gpuproj_kernels.cpu.hadamard import FIRST_PASS, read_row, row_fields, transform, transform_cycles, write_row
from gpuproj_kernels.cpu.launch import Launcher, real_bytes
from gpuproj_kernels.cpu.simd import (
    LANES,
    Plan,
    Pointer,
    at,
    flip,
    load,
    pointer,
    reals,
    splat,
    store,
    store_first,
    store_up_to,
)
from gpuproj_kernels.layouts import padded
from gpuproj_kernels.structures import FLIP, FOLD, TRANSFORM, Product, Rotation, host

FLIP_AND_TRANSFORM = -1  # the two steps as one, in which the transform's first pass does the flip


def prepare(matrix: Rotation, dtype: torch.dtype) -> Product:
    signs, steps = padded(host(matrix.signs), LANES), np.array(matrix.steps, np.int64)
    if matrix.transposed:
        signs[steps[steps[:, 0] == FOLD, 1]] *= -1
    steps[:, 1] *= signs.shape[1]
    transforms = int((steps[:, 0] == TRANSFORM).sum())
    if matrix.head >= FIRST_PASS:
        fused = np.flatnonzero((steps[:-1, 0] == FLIP) & (steps[1:, 0] == TRANSFORM))
        steps[fused, 0] = FLIP_AND_TRANSFORM
        steps = np.delete(steps, fused + 1, axis=0)
    fields = row_fields(matrix, matrix.width)
    fields.update(width=matrix.width, head=matrix.head, signs=signs, steps=steps, step_count=len(steps))
    scratch = (matrix.width + 2 * LANES) * real_bytes(dtype)
    launcher = Launcher(rotation_rows, dtype, scratch, **fields)
    m, cycles = matrix.outputs, transform_cycles(matrix.head) * transforms + matrix.height
    return lambda x: launcher.multiply(x, m, x.shape[0], x.shape[0] * cycles)


def rotation_rows(plan: Plan, x: Pointer, y: Pointer, n: int, stride: int, scratch: int, part: int, parts: int) -> None:
    size, pairs, steps = plan.head, plan.width - plan.head, pointer(plan.steps, np.int64)
    head = reals(scratch, x)
    tail, saved = at(head, size), at(head, plan.width + LANES)
    norm, half = splat(x, size**-0.5), splat(x, 0.5**0.5)
    for row in range(n * part // parts, n * (part + 1) // parts):
        read_row(plan, at(x, row * stride), head, 0, plan.width, 0)
        ahead = at(x, (row + 1) * stride)
        for index in range(plan.step_count):
            step, signs = steps[2 * index], pointer(plan.signs + steps[2 * index + 1], np.int8)
            if step == FLIP:  # every transform has one flip, which takes on its normalisation
                for i in range(0, size, LANES):
                    store_up_to(head, i, flip(load(head, i), signs, i) * norm, size)
            elif step in (TRANSFORM, FLIP_AND_TRANSFORM):
                if size < LANES:  # the tail shares the head's vector
                    store(saved, 0, load(tail, 0))
                direct = size if step == FLIP_AND_TRANSFORM else 0
                transform(head, size, size, head, direct, plan.signs + steps[2 * index + 1], norm, ahead)
                ahead = at(x, (row + 1) * stride + pairs)
                if size < LANES:
                    store_first(tail, 0, load(saved, 0), pairs)
            else:
                for i in range(0, pairs, LANES):
                    a, b = load(tail, i), load(head, i)
                    if step == FOLD:
                        a, b = (b + flip(a, signs, i)) * half, (a - flip(b, signs, i)) * half
                    store_up_to(head, i, a, pairs)
                    store_up_to(tail, i, b, pairs)
        write_row(plan, head, at(y, row * plan.outputs), 0)
