"""Hadamard: ``y = scale * hadamard(pad(x * signs))[:, rows]``, and its transpose.

Each part owns whole rows. A row is read once into scratch, transformed there in cache, and only the kept
outputs are written. The first pass does four stages inside each vector and four across 16 registers; later
passes do up to four stages each.
"""

from typing import Any

import numpy as np
import torch

from gpuproj_kernels.cpu.launch import Launcher, real_bytes
from gpuproj_kernels.cpu.simd import (
    LANES,
    Code,
    Plan,
    Pointer,
    at,
    constants,
    emits,
    flip,
    get,
    jitted,
    load,
    load_first,
    nothing,
    pick,
    pointer,
    prefetch,
    reals,
    splat,
    store,
    store_up_to,
)
from gpuproj_kernels.layouts import padded
from gpuproj_kernels.structures import Hadamard, Product, Rotation, host

FIRST_PASS = LANES * 16
AHEAD = 4096  # the furthest that the input is prefetched: a whole long row would push the scratch out of the cache
CACHED = 4096  # values transformed together while they are in the first-level cache


def row_fields(matrix: Hadamard | Rotation, size: int) -> dict[str, Any]:
    """The plan for ``read_row`` and ``write_row``. Keeping all ``size`` rows in order needs no list."""
    rows = None if matrix.rows is None else host(matrix.rows)
    return {
        "inputs": matrix.inputs,
        "outputs": matrix.outputs,
        "transposed": int(matrix.transposed),
        "scale": float(matrix.scale),
        "rows": None if rows is None or np.array_equal(rows, np.arange(size)) else padded(rows, LANES),
    }


def transform_cycles(size: int) -> int:
    return size * (size.bit_length() + 8) // LANES


def prepare(matrix: Hadamard, dtype: torch.dtype) -> Product:
    size, m = matrix.size, matrix.outputs
    signs = None if matrix.signs is None else padded(host(matrix.signs), LANES)
    scratch = (size + LANES) * real_bytes(dtype)
    launcher = Launcher(hadamard_rows, dtype, scratch, **row_fields(matrix, size), size=size, signs=signs)
    cycles = transform_cycles(size) + matrix.height
    return lambda x: launcher.multiply(x, m, x.shape[0], x.shape[0] * cycles)


def _within(code: Code, vector: Any, distance: int) -> Any:
    partner = code.shuffle(vector, vector, (lane ^ distance for lane in range(LANES)))
    signs = constants(vector.type.element, (-1.0 if lane & distance else 1.0 for lane in range(LANES)))
    return code.multiply_add(vector, signs, partner)


def _stages(code: Code, vectors: list[Any], distances: tuple[int, ...]) -> list[Any]:
    """The stages of these ``distances`` within each vector, then all the stages across the vectors."""
    for distance in distances:
        vectors = [_within(code, vector, distance) for vector in vectors]
    for _ in range(len(vectors).bit_length() - 1):
        pairs = list(zip(vectors[::2], vectors[1::2], strict=True))
        vectors = [code.b.fadd(a, b) for a, b in pairs] + [code.b.fsub(a, b) for a, b in pairs]
    return vectors


def _butterflies(count: int, distances: tuple[int, ...] = ()) -> Any:
    """An intrinsic that applies ``_stages`` in place to ``count`` vectors ``step`` apart."""

    @emits(nothing)
    def butterflies(code: Code, values: Any, step: Any) -> None:
        places = [code.b.mul(step, step.type(index)) for index in range(count)]
        vectors = _stages(code, [code.read(values, place) for place in places], distances)
        for place, vector in zip(places, vectors, strict=True):
            code.write(values, place, vector)

    return butterflies


@emits(nothing)
def _first_pass_of_input(code: Code, values: Any, x: Any, signs: Any) -> None:
    """The first pass, taking its values from x and flipping their signs on the way."""
    places = range(0, FIRST_PASS, LANES)
    vectors = [code.negate_where(code.widen(code.read(x, i), code.types[1].dtype), code.read(signs, i)) for i in places]
    for place, vector in zip(places, _stages(code, vectors, (1, 2, 4, 8)), strict=True):
        code.write(values, place, vector)


_first_pass = _butterflies(16, (1, 2, 4, 8))
_radix2, _radix4, _radix8, _radix16 = (_butterflies(count) for count in (2, 4, 8, 16))
_within1, _within2, _within4, _within8 = (_butterflies(1, (distance,)) for distance in (1, 2, 4, 8))


@jitted
def _combine(values: Pointer, done: int, size: int) -> None:
    """Finish the transform of ``size`` values whose pieces of ``done`` are already transformed."""
    while done < size:  # while loops, as a range with a variable step costs a division
        # Far-apart vectors share a cache set, and there are only eight ways.
        radix = 16 if done <= FIRST_PASS else 8
        while done * radix > size:
            radix //= 2
        start = 0
        while start < size:
            for i in range(start, start + done, LANES):
                if radix == 16:
                    _radix16(at(values, i), done)
                elif radix == 8:
                    _radix8(at(values, i), done)
                elif radix == 4:
                    _radix4(at(values, i), done)
                else:
                    _radix2(at(values, i), done)
            start += done * radix
        done *= radix


@jitted
def transform(values: Pointer, size: int, begin: int, end: int, ahead: Pointer, wanted: int) -> None:
    """Transform ``size`` values in place, meanwhile prefetching up to element ``wanted`` at ``ahead``.

    Those before ``begin`` have had their first pass, and those from ``end`` on are zero and need none.
    """
    if size < FIRST_PASS:
        for i in range(0, size, LANES):
            if size > 1:
                _within1(at(values, i), 0)
            if size > 2:
                _within2(at(values, i), 0)
            if size > 4:
                _within4(at(values, i), 0)
            if size > 8:
                _within8(at(values, i), 0)
        _combine(values, LANES, size)
        return
    cached = min(size, CACHED)
    for start in range(0, size, CACHED):
        for i in range(max(start, begin), min(start + cached, end), FIRST_PASS):
            for j in range(i, min(i + FIRST_PASS, wanted), LANES):
                prefetch(ahead, j)
            _first_pass(at(values, i), LANES)
        _combine(at(values, start), FIRST_PASS, cached)
    _combine(values, cached, size)


@jitted
def read_row(plan: Plan, x: Pointer, values: Pointer, begin: int, size: int, signs: int) -> None:
    """Fill values ``begin`` to ``size`` from a row, with zeros where it gives none. ``signs`` is an address, or 0."""
    filled = 0
    if not (plan.transposed and plan.rows):
        whole, flips = plan.inputs - plan.inputs % LANES, pointer(signs, np.int8)
        for i in range(begin, whole, LANES):
            store(values, i, flip(load(x, i), flips, i) if signs else load(x, i))
        filled = whole
        if whole < plan.inputs:
            last = load_first(x, whole, plan.inputs - whole)
            store(values, whole, flip(last, flips, whole) if signs else last)
            filled += LANES
    for i in range(filled, size, LANES):
        store(values, i, splat(x, 0))
    if filled == 0:
        rows = pointer(plan.rows, np.int32)
        for i in range(plan.inputs):
            values[rows[i]] = get(x, i)


@jitted
def write_row(plan: Plan, values: Pointer, y: Pointer, signs: int) -> None:
    scale, outputs = splat(y, plan.scale), plan.outputs
    rows, flips, sampled = pointer(plan.rows, np.int32), pointer(signs, np.int8), plan.rows and not plan.transposed
    for i in range(0, outputs, LANES):
        value = (pick(values, rows, i) if sampled else load(values, i)) * scale
        if signs:
            value = flip(value, flips, i)
        store_up_to(y, i, value, outputs)


def hadamard_rows(plan: Plan, x: Pointer, y: Pointer, n: int, stride: int, scratch: int, part: int, parts: int) -> None:
    values, signs = reals(scratch, x), 0 if plan.transposed else plan.signs
    direct = plan.inputs - plan.inputs % FIRST_PASS if signs else 0
    for row in range(n * part // parts, n * (part + 1) // parts):
        source = at(x, row * stride)
        for i in range(0, direct, FIRST_PASS):
            for j in range(i, i + FIRST_PASS, LANES):
                prefetch(source, min(stride, AHEAD) + j)
            _first_pass_of_input(at(values, i), at(source, i), pointer(signs + i, np.int8))
        read_row(plan, source, values, direct, plan.size, signs)
        transform(
            values, plan.size, direct, plan.size if plan.transposed else plan.inputs, at(source, stride), plan.inputs
        )
        write_row(plan, values, at(y, row * plan.outputs), plan.signs if plan.transposed else 0)
