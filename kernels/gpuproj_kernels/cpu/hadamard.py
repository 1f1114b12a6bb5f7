"""Hadamard: ``y = scale * hadamard(pad(x * signs))[:, rows]``, and its transpose.

Each part owns whole rows. A row is read once into scratch, transformed there in cache, and only the kept
outputs are written. The first pass does the stages inside each register and those across RADIX registers; later
passes do the stages across up to RADIX registers each.
"""

from typing import Any

import numpy as np
import torch

from gpuproj_kernels.cpu.runtime.launch import Launcher, real_bytes
from gpuproj_kernels.cpu.runtime.simd import (
    LANES,
    REGISTER,
    Code,
    Lanes,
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

RADIX = REGISTER  # registers transformed together: half of those that x86 has
FIRST_PASS = RADIX * REGISTER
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


def stages(code: Code, vectors: list[Any], within: int = 1) -> list[Any]:
    """The stages inside each run of ``within`` lanes, then all the stages across the vectors."""
    lanes, real = range(vectors[0].type.count), vectors[0].type.element
    for distance in (1 << stage for stage in range(within.bit_length() - 1)):
        signs = constants(real, (-1.0 if lane & distance else 1.0 for lane in lanes))
        partners = [lane ^ distance for lane in lanes]
        vectors = [code.multiply_add(vector, signs, code.shuffle(vector, vector, partners)) for vector in vectors]
    for _ in range(len(vectors).bit_length() - 1):
        pairs = list(zip(vectors[::2], vectors[1::2], strict=True))
        vectors = [code.b.fadd(a, b) for a, b in pairs] + [code.b.fsub(a, b) for a, b in pairs]
    return vectors


def _across(count: int) -> Any:
    """An intrinsic that does the stages across ``count`` vectors ``step`` apart, in place."""

    @emits(nothing)
    def butterflies(code: Code, values: Any, step: Any) -> None:
        starts = [code.at(values, code.b.mul(step, step.type(index))) for index in range(count)]
        for lane in range(0, LANES, REGISTER):
            vectors = stages(code, [code.read(start, lane, REGISTER) for start in starts])
            for start, vector in zip(starts, vectors, strict=True):
                code.write(start, lane, vector)

    return butterflies


def _inside(run: int) -> Any:
    """An intrinsic that transforms each ``run`` lanes of one vector, in place."""
    return emits(nothing)(lambda code, values: code.write(values, 0, stages(code, [code.read(values)], run)[0]))


def _write_first_pass(code: Code, values: Any, source: Any, signs: Any = None, scale: Any = None) -> None:
    places = range(0, FIRST_PASS, REGISTER)
    vectors = [code.widen(code.read(source, place, REGISTER), code.types[1].dtype) for place in places]
    if signs is not None:
        factor = code.registers(scale)[0]
        vectors = [
            code.b.fmul(code.negate_where(vector, code.read(signs, place, REGISTER)), factor)
            for place, vector in zip(places, vectors, strict=True)
        ]
    for place, vector in zip(places, stages(code, vectors, REGISTER), strict=True):
        code.write(values, place, vector)


@emits(nothing)
def _first_pass(code: Code, values: Any, source: Any) -> None:
    _write_first_pass(code, values, source)


@emits(nothing)
def _signed_first_pass(code: Code, values: Any, source: Any, signs: Any, scale: Any) -> None:
    _write_first_pass(code, values, source, signs, scale)


_radix2, _radix4, _radix8, _radix16 = (_across(count) for count in (2, 4, 8, 16))
_inside2, _inside4, _inside8, _inside16 = (_inside(run) for run in (2, 4, 8, 16))


@jitted
def combine(values: Pointer, done: int, size: int) -> None:
    """Finish the transform of ``size`` values whose pieces of ``done`` are already transformed."""
    while done < size:  # while loops, as a range with a variable step costs a division
        # Far-apart vectors share a cache set, and there are only eight ways.
        radix = 16 if done <= 256 and (RADIX == 16 or 16 * done == size) else 8
        while done * radix > size:
            radix //= 2
        start = 0
        while start < size:
            piece = at(values, start)
            if radix == 16:
                for i in range(0, done, LANES):
                    _radix16(at(piece, i), done)
            elif radix == 8:
                for i in range(0, done, LANES):
                    _radix8(at(piece, i), done)
            elif radix == 4:
                for i in range(0, done, LANES):
                    _radix4(at(piece, i), done)
            else:
                for i in range(0, done, LANES):
                    _radix2(at(piece, i), done)
            start += done * radix
        done *= radix


@jitted
def transform(
    values: Pointer, size: int, end: int, source: Pointer, direct: int, signs: int, scale: Lanes, ahead: Pointer
) -> None:
    """Transform ``size`` values in place, of which those from ``end`` on are zero. ``ahead`` is prefetched meanwhile.

    The first ``direct`` of them, a multiple of FIRST_PASS, are taken from ``source`` instead. If ``signs`` is not 0,
    those are multiplied by the signs at that address and by ``scale``.
    """
    if size < FIRST_PASS:
        for i in range(0, size, LANES):
            if size >= 16:
                _inside16(at(values, i))
            elif size == 8:
                _inside8(values)
            elif size == 4:
                _inside4(values)
            elif size == 2:
                _inside2(values)
        combine(values, LANES, size)
        return
    cached = min(size, CACHED)
    for start in range(0, end, CACHED):
        for i in range(start, min(start + cached, end), FIRST_PASS):
            for j in range(0, FIRST_PASS, LANES):
                prefetch(ahead, i + j)
            if i >= direct:
                _first_pass(at(values, i), at(values, i))
            elif signs:
                _signed_first_pass(at(values, i), at(source, i), pointer(signs + i, np.int8), scale)
            else:
                _first_pass(at(values, i), at(source, i))
        combine(at(values, start), FIRST_PASS, cached)
    combine(values, cached, size)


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
    end = plan.size if plan.transposed and plan.rows else plan.inputs
    direct = 0 if plan.transposed and plan.rows else end - end % FIRST_PASS
    ahead = stride if plan.inputs <= AHEAD else AHEAD
    for row in range(n * part // parts, n * (part + 1) // parts):
        source = at(x, row * stride)
        read_row(plan, source, values, direct, plan.size, signs)
        transform(values, plan.size, end, source, direct, signs, splat(x, 1), at(source, ahead))
        write_row(plan, values, at(y, row * plan.outputs), plan.signs if plan.transposed else 0)
