"""Rotation: the steps of ``structures.rotation_steps`` on one row in scratch.

Each part owns whole rows. A row is read once and its kept outputs are written once. Going forward, no step but the
transform makes a pass of its own: a transform's first pass reads x, or swaps or folds, and flips and normalises by one
multiplication. The next row is prefetched evenly through all the transforms.
"""

from typing import Any

import numpy as np
import torch

from gpuproj_kernels.cpu.hadamard import (
    CACHED,
    FIRST_PASS,
    combine,
    read_row,
    row_fields,
    stages,
    transform,
    transform_cycles,
    write_row,
)
from gpuproj_kernels.cpu.runtime.launch import Launcher, real_bytes
from gpuproj_kernels.cpu.runtime.simd import (
    LANES,
    REGISTER,
    Code,
    Plan,
    Pointer,
    at,
    emits,
    flip,
    jitted,
    load,
    load_first,
    nothing,
    pointer,
    prefetch,
    reals,
    splat,
    store,
    store_first,
    store_up_to,
)
from gpuproj_kernels.layouts import aligned, padded
from gpuproj_kernels.structures import FLIP, FOLD, SWAP, TRANSFORM, Product, Rotation, host

WIDEST_FUSED = 1 << 15  # beyond, tables of factors would crowd the row out of the cache
HALF = 0.5**0.5
FLIP_AND_TRANSFORM = -1  # the two steps as one, in which the transform's first pass does the flip


def cycles(matrix: Rotation, rows: int) -> float:
    """The rough cost of up to 16 rows."""
    transforms = sum(step == TRANSFORM for step, _ in matrix.steps)
    return rows * (transform_cycles(matrix.head) * transforms * (8 / REGISTER) / 2 + 2 * matrix.height + 200)


def bind(matrix: Rotation, dtype: torch.dtype) -> Launcher:
    signs, steps = padded(host(matrix.signs), LANES), np.array(matrix.steps, np.int64)
    if matrix.transposed:
        signs[steps[steps[:, 0] == FOLD, 1]] *= -1
    fields: dict[str, Any] = row_fields(matrix, matrix.width) | {
        "width": matrix.width,
        "head": matrix.head,
        "signs": signs,
    }
    scratch = (matrix.width + 2 * LANES) * real_bytes(dtype)
    if not matrix.transposed and FIRST_PASS <= matrix.head <= WIDEST_FUSED:
        weights = np.where(np.arange(len(signs)) == 2, HALF, matrix.head**-0.5)[:, None]  # the third row is the fold's
        return Launcher(fused_rows, dtype, scratch, **fields, factors=aligned(signs * weights, f"f{real_bytes(dtype)}"))
    steps[:, 1] *= signs.shape[1]
    if matrix.head >= FIRST_PASS:
        fused = np.flatnonzero((steps[:-1, 0] == FLIP) & (steps[1:, 0] == TRANSFORM))
        steps[fused, 0] = FLIP_AND_TRANSFORM
        steps = np.delete(steps, fused + 1, axis=0)
    return Launcher(rotation_rows, dtype, scratch, **fields, steps=steps, step_count=len(steps))


def prepare(matrix: Rotation, dtype: torch.dtype) -> Product:
    launcher, m, cost = bind(matrix, dtype), matrix.outputs, 2 * cycles(matrix, 1)
    return lambda x: launcher.multiply(x, m, x.shape[0], x.shape[0] * cost)


def _first_pass(step: int) -> Any:
    """An intrinsic for FIRST_PASS values: take them from ``source``, after the ``step`` with it, if that is one."""

    @emits(nothing)
    def first_pass(code: Code, head: Any, source: Any, tail: Any, factors: Any, turns: Any) -> None:
        b, vectors = code.b, []
        for place in range(0, FIRST_PASS, REGISTER):
            value = code.widen(code.read(source, place, REGISTER), code.types[1].dtype)
            if step == SWAP:
                code.write(tail, place, code.read(head, place, REGISTER))
            elif step == FOLD:
                own, turn = code.read(head, place, REGISTER), code.read(turns, place, REGISTER)
                half = code.splat(own.type.element(HALF), REGISTER)
                code.write(tail, place, code.multiply_add(b.fneg(turn), own, b.fmul(value, half)))
                value = code.multiply_add(turn, value, b.fmul(own, half))
            vectors.append(b.fmul(value, code.read(factors, place, REGISTER)))
        for place, vector in zip(range(0, FIRST_PASS, REGISTER), stages(code, vectors, REGISTER), strict=True):
            code.write(head, place, vector)

    return first_pass


_flip_pass, _swap_pass, _fold_pass = map(_first_pass, (FLIP, SWAP, FOLD))


@jitted
def _pair(step: int, head: Pointer, tail: Pointer, signs: Pointer, start: int, pairs: int) -> None:
    """Swap or fold, as a pass of its own."""
    half = splat(head, HALF)
    for i in range(start, pairs, LANES):
        a, b = load(tail, i), load(head, i)
        if step == FOLD:
            a, b = (b + flip(a, signs, i)) * half, (a - flip(b, signs, i)) * half
        store_up_to(head, i, a, pairs)
        store_up_to(tail, i, b, pairs)


def fused_rows(plan: Plan, x: Pointer, y: Pointer, n: int, stride: int, scratch: int, part: int, parts: int) -> None:
    size, pairs, head = plan.head, plan.width - plan.head, reals(scratch, x)
    tail, whole, cached, factors = at(head, size), pairs - pairs % FIRST_PASS, min(size, CACHED), reals(plan.factors, x)
    transforms, turns = 4 if pairs else 2, at(factors, 2 * size)
    for row in range(n * part // parts, n * (part + 1) // parts):
        source, ahead, fetched = at(x, row * stride), at(x, (row + 1) * stride), 0
        for i in range(whole, pairs, LANES):  # the part of the tail that fills no first pass
            store(tail, i, load_first(source, size + i, pairs - i))
        for index in range(transforms):
            own = at(factors, (index + index // 2) * size)
            if index and whole < pairs:
                _pair(FOLD if index == 2 else SWAP, head, tail, pointer(plan.signs + 2 * size, np.int8), whole, pairs)
            for start in range(0, size, CACHED):
                for i in range(start, start + cached, FIRST_PASS):
                    if fetched < plan.width:
                        for j in range(0, FIRST_PASS // 2, LANES):
                            prefetch(ahead, fetched + j)
                        fetched += FIRST_PASS // 2
                    here, there, flips = at(head, i), at(tail, i), at(own, i)
                    if index == 0:
                        _flip_pass(here, at(source, i), there, flips, turns)
                    elif i >= whole:
                        _flip_pass(here, here, there, flips, turns)
                    elif index == 1:
                        _swap_pass(here, at(source, size + i), there, flips, turns)
                    elif index == 2:
                        _fold_pass(here, there, there, flips, at(turns, i))
                    else:
                        _swap_pass(here, there, there, flips, turns)
                combine(at(head, start), FIRST_PASS, cached)
            combine(head, cached, size)
        write_row(plan, head, at(y, row * plan.outputs), 0)


def rotation_rows(plan: Plan, x: Pointer, y: Pointer, n: int, stride: int, scratch: int, part: int, parts: int) -> None:
    """Step by step: for the adjoint, and for very short or long rows."""
    size, pairs, steps = plan.head, plan.width - plan.head, pointer(plan.steps, np.int64)
    head = reals(scratch, x)
    tail, saved, norm = at(head, size), at(head, plan.width + LANES), splat(x, size**-0.5)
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
                _pair(step, head, tail, signs, 0, pairs)
        write_row(plan, head, at(y, row * plan.outputs), 0)
