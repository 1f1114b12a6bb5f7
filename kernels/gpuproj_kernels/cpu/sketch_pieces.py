"""Many short pieces in one launch, as ``reference.add_sketches``.

For a short piece, drawing the signs costs more than using them. So a task owns one band of up to ROWS rows, draws
each piece's signs once for them all, and keeps its sums from piece to piece.
"""

import numpy as np
from torch import Tensor

from gpuproj_kernels.cpu.runtime.launch import Launcher
from gpuproj_kernels.cpu.runtime.simd import (
    LANES,
    Plan,
    Pointer,
    at,
    flip_by_bit,
    jitted,
    load,
    load_first,
    pointer,
    reals,
    store,
)
from gpuproj_kernels.cpu.sketch import flush, roll, start_group
from gpuproj_kernels.reference.sketch import GROUP
from gpuproj_kernels.structures import Piece, ceil_div, piece_table

ROWS = 16


def add_sketches(pieces: list[Piece], total: Tensor) -> None:
    (sketch, x, _), table = pieces[0], piece_table(pieces)
    rows, room = len(x), (ceil_div(sketch.outputs, sketch.bands * LANES) + 1) * LANES
    launcher = Launcher(
        sketch_pieces,
        x.dtype,
        (16 + 8 * ROWS) * room,
        table=table,
        pieces=len(table),
        outputs=sketch.outputs,
        bands=sketch.bands,
        room=room,
        edges=np.array(sketch.band_edges(), np.int64),
        totals=total.data_ptr(),
    )
    launcher.run(
        x.data_ptr(), 0, rows, 0, sketch.bands * ceil_div(rows, ROWS), rows * int(table[:, 3].sum()) * sketch.bands / 2
    )


@jitted
def _add(sums: Pointer, words: Pointer, bit: int, values: Pointer, count: int) -> None:
    """Zeros are added to up to 15 sums past ``count``."""
    whole = count - count % LANES
    for j in range(0, whole, LANES):
        store(sums, j, load(sums, j) + flip_by_bit(load(values, j), words, j, bit))
    if whole < count:
        store(sums, whole, load(sums, whole) + flip_by_bit(load_first(values, whole, count - whole), words, whole, bit))


def sketch_pieces(plan: Plan, x: Pointer, y: Pointer, n: int, _: int, scratch: int, part: int, parts: int) -> None:
    m, room, edges = plan.outputs, plan.room, pointer(plan.edges, np.int64)
    words, sums, tasks = (
        pointer(scratch, np.uint32),
        reals(scratch + 16 * room, x),
        plan.bands * ((n + ROWS - 1) // ROWS),
    )
    for task in range(tasks * part // parts, tasks * (part + 1) // parts):
        band, top = task % plan.bands, task // plan.bands * ROWS
        first, size, rows, added = edges[band], edges[band + 1] - edges[band], min(ROWS, n - top), 0
        totals = at(pointer(plan.totals, np.float64), top * m + first)
        for j in range(rows * room):
            sums[j] = 0
        for index in range(plan.pieces):
            piece = at(pointer(plan.table, np.int64), 5 * index)
            stride, position, end = piece[1], piece[2], piece[2] + piece[3]
            begin, stop = position // size, (end - 1) // size + 1
            for group in range(begin // GROUP, (stop - 1) // GROUP + 1):
                base = start_group(words, room, piece[4], band, first, size, group)
                chunks = range(max(begin, group * GROUP), min(stop, (group + 1) * GROUP))
                for row in range(rows):
                    own = at(sums, row * room)
                    for chunk in chunks:
                        t, origin = chunk % GROUP, chunk * size
                        signs, shift = at(words, t // 32 * room), roll(base, t, size)
                        values = at(x, piece[0] + (top + row) * stride + origin - position)
                        low, high, wrap = max(0, position - origin), min(size, end - origin), size - shift
                        for start, last, move in ((low, min(high, wrap), shift), (max(low, wrap), high, -wrap)):
                            if start < last:
                                _add(
                                    at(own, start + move),
                                    at(signs, start + move),
                                    t % 32,
                                    at(values, start),
                                    last - start,
                                )
                added += len(chunks)
                if added >= GROUP or (index == plan.pieces - 1 and (group + 1) * GROUP >= stop):
                    added = 0
                    for row in range(rows):
                        flush(at(sums, row * room), at(totals, row * m), size, m)
