"""The sketch of ``reference.sketch``, generated on the fly.

A task owns one segment of one row and an fp64 copy of the outputs. It walks its segment in pieces that fit the
cache and adds each piece to every band, so x is read from memory once. The segments depend on the shape alone,
so the bits do not depend on the number of threads.
"""

from typing import Any

import numpy as np
from torch import Tensor

from gpuproj_kernels.cpu.runtime.launch import Launcher
from gpuproj_kernels.cpu.runtime.simd import (
    I32,
    I64,
    LANES,
    Code,
    Plan,
    Pointer,
    at,
    constants,
    emits,
    flip_by_bit,
    get,
    jitted,
    load,
    nothing,
    pointer,
    prefetch,
    reals,
    store,
    wide,
)
from gpuproj_kernels.reference.sketch import GOLDEN, GROUP, MIX, PHILOX_KEY_STEPS, PHILOX_MULTIPLIERS, WORD
from gpuproj_kernels.structures import Sketch, ceil_div

TASKS = 32  # enough for the threads of one memory socket
SMALLEST_SEGMENT = 1 << 17
PIECE = 1 << 12
STAGED = 4  # chunks added at once


def add_sketch(sketch: Sketch, x: Tensor, position: int, total: Tensor) -> None:
    """As ``reference.add_sketch``, for an fp64 ``total``."""
    (rows, count), m = x.shape, sketch.outputs
    segments = min(ceil_div(TASKS, rows), ceil_div(count, SMALLEST_SEGMENT))
    partials = total if segments == 1 else total.new_zeros(segments, rows, m)
    band_room = ceil_div(m, sketch.bands * LANES) * LANES + LANES
    launcher = Launcher(
        sketch_segments,
        x.dtype,
        (24 * sketch.bands + 16 * STAGED) * band_room + 8 * (STAGED + 3 * sketch.bands),
        key=sketch.signed_key,
        outputs=m,
        bands=sketch.bands,
        band_room=band_room,
        edges=np.array(sketch.band_edges(), np.int64),
        position=position,
        count=count,
        segments=segments,
        totals=partials.data_ptr(),
    )
    launcher.run(x.data_ptr(), 0, rows, x.stride(0), rows * segments, rows * count * sketch.bands / 2)
    if segments > 1:
        total += partials.sum(0)


@emits(nothing)
def _philox(code: Code, words: Any, room: Any, key: Any, index: Any, group: Any, stream: Any) -> None:
    """Write the blocks for 16 consecutive indices: word w of each goes to ``words[w * room + lane]``."""
    b = code.b

    def halves(value: Any) -> tuple[Any, Any]:
        return b.trunc(b.lshr(value, code.splat(I64(32))), wide(I32)), b.trunc(value, wide(I32))

    def times(word: Any, multiplier: int) -> tuple[Any, Any]:
        return halves(b.mul(b.zext(word, wide(I64)), code.splat(I64(multiplier))))

    (key_high, key_low), (group_high, group_low) = halves(code.splat(key)), halves(code.splat(group))
    state = (
        b.add(halves(code.splat(index))[1], constants(I32, range(LANES))),
        group_low,
        group_high,
        halves(code.splat(stream))[1],
    )
    for _ in range(10):
        (high0, low0), (high1, low1) = times(state[0], PHILOX_MULTIPLIERS[0]), times(state[2], PHILOX_MULTIPLIERS[1])
        state = b.xor(b.xor(high1, state[1]), key_low), low1, b.xor(b.xor(high0, state[3]), key_high), low0
        key_low, key_high = (
            b.add(half, code.splat(I32(step))) for half, step in zip((key_low, key_high), PHILOX_KEY_STEPS, strict=True)
        )
    for w, word in enumerate(state):
        code.write(words, b.mul(room, I64(w)), word)


@jitted
def start_group(words: Pointer, room: int, key: int, band: int, first: int, size: int, group: int) -> int:
    """Draw the signs of a band's outputs for a group of chunks. Returns the base of its rolls."""
    _philox(words, room, key, band, group, 1)
    base = words[0]
    for j in range(0, size, LANES):
        _philox(at(words, j), room, key, first + j, group, 0)
    return base


@jitted
def roll(base: int, chunk: int, size: int) -> int:
    word = base + chunk * GOLDEN & WORD
    word = (word ^ word >> 16) * MIX[0] & WORD
    word = (word ^ word >> 15) * MIX[1] & WORD
    return size * (word ^ word >> 16) >> 32


@jitted
def _stage(staged: Pointer, chunk: Pointer, size: int, low: int, high: int, ahead: int) -> None:
    """Write a chunk twice in a row, so that any roll of it is contiguous. Outside ``low:high`` it is zero."""
    if low > 0 or high < size or size < LANES:
        for i in range(size):
            staged[i] = staged[size + i] = get(chunk, i) if low <= i < high else 0
        return
    for start in range(0, size, LANES):
        i = min(start, size - LANES)
        prefetch(chunk, ahead + i)
        values = load(chunk, i)
        store(staged, i, values)
        store(staged, size + i, values)


@jitted
def _add_rolled(sums: Pointer, words: Pointer, bit: int, staged: Pointer, offsets: Pointer, size: int) -> None:
    """Add STAGED chunks, which take their signs from consecutive bits. Up to 15 sums past ``size`` get rubbish."""
    for j in range(0, size, LANES):
        total = load(sums, j)
        for index in range(STAGED):
            total = total + flip_by_bit(load(staged, offsets[index] + j), words, j, bit + index)
        store(sums, j, total)


@jitted
def flush(sums: Pointer, totals: Pointer, size: int, outputs: int) -> None:
    weight = (size / outputs) ** 0.5
    for j in range(size):
        totals[j] += weight * sums[j]
        sums[j] = 0


def sketch_segments(
    plan: Plan, x: Pointer, y: Pointer, n: int, stride: int, scratch: int, part: int, parts: int
) -> None:
    m, bands = plan.outputs, plan.bands
    room = plan.band_room * bands
    all_words, all_sums = pointer(scratch, np.uint32), reals(scratch + 16 * room, x)
    staged = reals(scratch + 24 * room, x)
    offsets = pointer(scratch + 24 * room + 16 * STAGED * plan.band_room, np.int64)
    # For each band: its next chunk, the group whose signs it holds, and that group's base for rolls.
    chunks, groups, bases = at(offsets, STAGED), at(offsets, STAGED + bands), at(offsets, STAGED + 2 * bands)
    for j in range(room):
        all_sums[j] = 0
    tasks = n * plan.segments
    for task in range(tasks * part // parts, tasks * (part + 1) // parts):
        segment, row = task // n, task % n
        source, totals = at(x, row * stride - plan.position), at(pointer(plan.totals, np.float64), task * m)
        begin = plan.position + plan.count * segment // plan.segments
        end = plan.position + plan.count * (segment + 1) // plan.segments
        edges = pointer(plan.edges, np.int64)
        for band in range(bands):
            chunks[band], groups[band] = begin // (edges[band + 1] - edges[band]) // STAGED * STAGED, -1
        for start in range(begin, end, PIECE):
            for band in range(bands):
                first, size = edges[band], edges[band + 1] - edges[band]
                sums, words = at(all_sums, band * plan.band_room), at(all_words, band * plan.band_room)
                while chunks[band] * size < min(start + PIECE, end):
                    group, t = chunks[band] // GROUP, chunks[band] % GROUP
                    if group != groups[band]:
                        flush(sums, at(totals, first), size, m)
                        groups[band], bases[band] = group, start_group(words, room, plan.key, band, first, size, group)
                    for index in range(STAGED):
                        place, origin = 2 * index * plan.band_room, (chunks[band] + index) * size
                        offsets[index] = place + size - roll(bases[band], t + index, size)
                        _stage(at(staged, place), at(source, origin), size, begin - origin, end - origin, PIECE)
                    _add_rolled(sums, at(words, t // 32 * room), t % 32, staged, offsets, size)
                    chunks[band] += STAGED
        for band in range(bands):
            flush(at(all_sums, band * plan.band_room), at(totals, edges[band]), edges[band + 1] - edges[band], m)
