"""The sketch of ``reference.sketch``, generated on the fly.

A task owns one segment of one row and an fp64 copy of the outputs. It walks its segment in pieces that fit the
cache and adds each piece to every band, so x is read from memory once. The segments depend on the shape alone,
so the bits do not depend on the number of threads.
"""

import numpy as np
from torch import Tensor

from gpuproj_kernels.cpu.launch import Launcher
from gpuproj_kernels.cpu.simd import (
    LANES,
    Plan,
    Pointer,
    at,
    flip_by_bit,
    jitted,
    load,
    load_first,
    pointer,
    prefetch,
    reals,
    store,
)
from gpuproj_kernels.reference.sketch import GOLDEN, GROUP, MIX, PHILOX_KEY_STEPS, PHILOX_MULTIPLIERS, WORD
from gpuproj_kernels.structures import Sketch, ceil_div

TASKS = 32  # enough for the threads of one memory socket
SMALLEST_SEGMENT = 1 << 17
PIECE = 1 << 13


def add_sketch(sketch: Sketch, x: Tensor, position: int, total: Tensor) -> None:
    """As ``reference.add_sketch``, for an fp64 ``total``."""
    (rows, count), m = x.shape, sketch.outputs
    segments = min(ceil_div(TASKS, rows), ceil_div(count, SMALLEST_SEGMENT))
    partials = total if segments == 1 else total.new_zeros(segments, rows, m)
    room = m + LANES * sketch.bands
    launcher = Launcher(
        sketch_segments,
        x.dtype,
        24 * room + 16 * sketch.bands,
        key_low=sketch.key & WORD,
        key_high=sketch.key >> 32,
        outputs=m,
        bands=sketch.bands,
        position=position,
        count=count,
        segments=segments,
        totals=partials.data_ptr(),
    )
    launcher.run(x.data_ptr(), 0, rows, x.stride(0), rows * segments, rows * count * sketch.bands / 2)
    if segments > 1:
        total += partials.sum(0)


@jitted
def _philox(key_low: int, key_high: int, index: int, group: int, stream: int) -> tuple[int, int, int, int]:
    a, b, c, d = index & WORD, group & WORD, group >> 32 & WORD, stream & WORD
    for _ in range(10):
        first, second = a * PHILOX_MULTIPLIERS[0], c * PHILOX_MULTIPLIERS[1]
        a, b = (second >> 32 ^ b ^ key_low) & WORD, second & WORD
        c, d = (first >> 32 ^ d ^ key_high) & WORD, first & WORD
        key_low, key_high = key_low + PHILOX_KEY_STEPS[0], key_high + PHILOX_KEY_STEPS[1]
    return a, b, c, d


@jitted
def _add_run(sums: Pointer, words: Pointer, bit: int, x: Pointer, count: int) -> None:
    """``sums[:count] += ±x[:count]``. Up to 15 sums past them have zero added."""
    whole = count - count % LANES
    for i in range(0, whole, LANES):
        store(sums, i, load(sums, i) + flip_by_bit(load(x, i), words, i, bit))
    if whole < count:
        store(sums, whole, load(sums, whole) + flip_by_bit(load_first(x, whole, count - whole), words, whole, bit))


@jitted
def _flush(sums: Pointer, totals: Pointer, size: int, outputs: int) -> None:
    weight = (size / outputs) ** 0.5
    for j in range(size):
        totals[j] += weight * sums[j]
        sums[j] = 0


def sketch_segments(
    plan: Plan, x: Pointer, y: Pointer, n: int, stride: int, scratch: int, part: int, parts: int
) -> None:
    m, bands, key_low, key_high = plan.outputs, plan.bands, plan.key_low, plan.key_high
    room = m + LANES * bands
    all_words, all_sums = pointer(scratch, np.uint32), reals(scratch + 16 * room, x)
    groups = pointer(scratch + 24 * room, np.int64)  # the group whose signs each band holds
    bases = at(groups, bands)
    for j in range(room):
        all_sums[j] = 0
    tasks = n * plan.segments
    for task in range(tasks * part // parts, tasks * (part + 1) // parts):
        segment, row = task // n, task % n
        source, totals = at(x, row * stride - plan.position), at(pointer(plan.totals, np.float64), task * m)
        end = plan.position + plan.count * (segment + 1) // plan.segments
        for band in range(bands):
            groups[band] = -1
        for start in range(plan.position + plan.count * segment // plan.segments, end, PIECE):
            stop = min(start + PIECE, end)
            for band in range(bands):
                first = band * m // bands
                size = (band + 1) * m // bands - first
                sums, words = at(all_sums, first + LANES * band), at(all_words, first + LANES * band)
                for chunk in range(start // size, (stop - 1) // size + 1):
                    group, t = chunk // GROUP, chunk % GROUP
                    if group != groups[band]:
                        _flush(sums, at(totals, first), size, m)
                        groups[band], bases[band] = group, _philox(key_low, key_high, band, group, 1)[0]
                        for j in range(size):
                            a, b, c, d = _philox(key_low, key_high, first + j, group, 0)
                            words[j], words[room + j], words[2 * room + j], words[3 * room + j] = a, b, c, d
                    word = bases[band] + t * GOLDEN & WORD
                    word = (word ^ word >> 16) * MIX[0] & WORD
                    word = (word ^ word >> 15) * MIX[1] & WORD
                    roll = size * (word ^ word >> 16) >> 32
                    origin, signs = chunk * size, at(words, t // 32 * room)
                    low, high = max(start - origin, 0), min(stop - origin, size)
                    for i in range(low + band * LANES, high, bands * LANES):
                        prefetch(source, origin + PIECE + i)
                    wrap = min(max(size - roll, low), high)
                    _add_run(at(sums, low + roll), at(signs, low + roll), t % 32, at(source, origin + low), wrap - low)
                    target = wrap + roll - size
                    _add_run(at(sums, target), at(signs, target), t % 32, at(source, origin + wrap), high - wrap)
        for band in range(bands):
            first = band * m // bands
            _flush(at(all_sums, first + LANES * band), at(totals, first), (band + 1) * m // bands - first, m)
