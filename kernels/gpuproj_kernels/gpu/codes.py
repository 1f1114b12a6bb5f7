"""The codes of ``reference.codes``.

- ``rotate_and_encode`` ends a rotation with m = d in registers, so only x and the records move.
- ``encode_scalars`` owns one projected row, and reads it three times, the last two from the cache.
- ``encode_trellis`` gives each thread a row, and keeps a byte for each of its steps in memory. Bound by L1.
- ``decode_levels`` owns BLOCK levels of one record.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from gpuproj_kernels import codebooks
from gpuproj_kernels.codebooks import Codebook
from gpuproj_kernels.gpu import passes, rotation
from gpuproj_kernels.gpu.butterflies import take_steps
from gpuproj_kernels.gpu.cards import Device, describe
from gpuproj_kernels.gpu.launch import Kernel, Launch, upload
from gpuproj_kernels.gpu.tiles import Pointer, Size, Tile, places, stated
from gpuproj_kernels.gpu.views import Schedule
from gpuproj_kernels.reference.codes import dot
from gpuproj_kernels.structures import Matrix, Rotation, ceil_div, host, next_power_of_two

SUBSETS = tl.constexpr(codebooks.SUBSET_BITS)
CELLS, REACH = tl.constexpr(codebooks.CELLS), tl.constexpr(codebooks.REACH)
INFINITY, TINY = tl.constexpr(float("inf")), tl.constexpr(2.0**-126)
WIDEST_FUSED = 8192  # wider tiles leave no registers for the symbols
WIDEST_BLOCK, TRELLIS_ROWS = 1024, tl.constexpr(32)


@triton.jit
def _size(z: Tile) -> Tile:
    """``abs(z)``, with NaN as infinity, which a maximum keeps."""
    return tl.where(z == z, tl.abs(z), INFINITY)


@triton.jit
def _unit(z: Tile, top: Tile) -> Tile:
    """z over its row's largest size, so that no square leaves fp32's range. Zeros, if that is not finite."""
    return tl.where(top < INFINITY, z * (1 / tl.maximum(top, TINY)), 0.0)


@triton.jit
def _store_factors(tail: Pointer, top: Tile, squares: Tile, overlap: Tile, present: Tile) -> None:
    """Byte by byte, since a record may lie anywhere. ``squares`` and ``overlap`` are of the ``_unit`` row."""
    size = tl.maximum(top, TINY)
    norm, scale = size * (size * squares), tl.where(overlap > 0, size * (squares / overlap), 0.0)
    for i in tl.static_range(8):
        word = tl.where(top < INFINITY, (norm if i < 4 else scale).to(tl.int32, bitcast=True), 0x7FC00000)
        tl.store(tail + i, (word >> i % 4 * 8).to(tl.uint8), present)


@triton.jit
def _store_symbols(
    y: Pointer,
    rows: Size,
    unit: Tile,
    gain: Tile,
    first: Size,
    table: Pointer,
    WIDTH: tl.constexpr,
    BITS: tl.constexpr,
    SIGN: tl.constexpr,
    LAYOUT: tl.constexpr,
) -> Tile:
    """Quantises ``unit * gain``, whose columns count from ``first``, into ``rows`` records. Returns ``unit @ v``.

    ``table`` has the levels, then the thresholds, which are bisected.
    """
    ROWS: tl.constexpr = unit.shape[0]
    COLUMNS: tl.constexpr = unit.shape[1]
    place = places(COLUMNS, 1, 2, LAYOUT)
    SIZE: tl.constexpr = (WIDTH * BITS + 7) // 8
    RECORD: tl.constexpr = SIZE if SIGN else SIZE + 8
    symbol = (unit > 0).to(tl.int32) << BITS - 1
    for bit in tl.static_range(BITS - 2, -1, -1):
        symbol += (unit * gain > tl.load(table + ((1 << BITS) + (1 << bit) - 1) + symbol)).to(tl.int32) << bit
    lifted = tl.where(place + first < WIDTH, symbol, 0).to(tl.uint32 if BITS <= 4 else tl.uint64)
    lifted = lifted << (7 - place % 8 if SIGN else place % 8 * BITS).to(lifted.dtype)
    words = tl.sum(tl.reshape(lifted, [ROWS, COLUMNS // 8, 8]), 2)
    row = places(ROWS, 0, 2, None if LAYOUT is None else words.type.layout)
    start = (places(COLUMNS // 8, 1, 2, None if LAYOUT is None else words.type.layout) + first // 8) * BITS
    for byte in tl.static_range(BITS):
        tl.store(
            y + row * RECORD + start + byte, (words >> 8 * byte).to(tl.uint8), (row < rows) & (start + byte < SIZE)
        )
    return tl.sum(unit * tl.load(table + symbol), 1)[:, None]


@triton.jit
def _measured(head: Tile, tail: Tile, TAIL: tl.constexpr) -> tuple[Tile, Tile, Tile, Tile]:
    """The two halves of ``_unit`` rows, their largest size before, and their sum of squares."""
    top = tl.max(tl.maximum(_size(head), _size(tail)) if TAIL else _size(head), 1)[:, None]
    head, tail = _unit(head, top), _unit(tail, top)
    return head, tail, top, tl.sum(head * head + tail * tail if TAIL else head * head, 1)[:, None]


@Kernel
def rotate_and_encode(
    x: Pointer,
    y: Pointer,
    rows: tl.int64,
    stride: tl.int64,
    centre: Pointer,
    marks: Pointer,
    table: Pointer,
    WIDTH: tl.constexpr,
    BITS: tl.constexpr,
    SIGN: tl.constexpr,
    NORMALIZE: tl.constexpr,
    ROWS: tl.constexpr,
    RADIX: tl.constexpr,
    STEPS: tl.constexpr,
    NORM: tl.constexpr,
    VIEWS: tl.constexpr,
    HEAD_VIEW: tl.constexpr,
    MARKS: tl.constexpr,
    ALIGN: tl.constexpr,
) -> None:
    TAIL: tl.constexpr = WIDTH > RADIX
    SIZE: tl.constexpr = (WIDTH * BITS + 7) // 8
    first = tl.program_id(0).to(tl.int64) * ROWS
    row, column = first + places(ROWS, 0, 2, stated(VIEWS[0][0])), places(RADIX, 1, 2, stated(VIEWS[0][0]))
    source = x + tl.minimum(row, rows - 1) * stride * ALIGN + column
    head = tl.load(source).to(tl.float32)
    tail = tl.load(source + RADIX, column + RADIX < WIDTH, 0.0).to(tl.float32) if TAIL else head
    if NORMALIZE:
        head, tail, top, squares = _measured(head, tail, TAIL)
        gain = tl.where(top < INFINITY, tl.rsqrt(tl.maximum(squares, TINY)), top)  # 0 times infinity marks the row
        head, tail = head * gain, tail * gain
    head -= tl.load(centre + column)
    tail -= tl.load(centre + RADIX + column, column + RADIX < WIDTH, 0.0)
    head, tail = take_steps(head, tail, marks, 0, STEPS, VIEWS, MARKS, NORM)
    if TAIL:
        tail = tl.where(places(RADIX, 1, 2, stated(VIEWS[HEAD_VIEW][0])) + RADIX < WIDTH, tail, 0.0)
    records, count = y + first * (SIZE if SIGN else SIZE + 8), tl.minimum(rows - first, ROWS).to(tl.int32)
    gain = 1.0
    if not SIGN:
        head, tail, top, squares = _measured(head, tail, TAIL)
        gain = tl.rsqrt(tl.maximum(squares, TINY) / WIDTH)
    overlap = _store_symbols(records, count, head, gain, 0, table, WIDTH, BITS, SIGN, stated(VIEWS[HEAD_VIEW][0]))
    if TAIL:
        overlap += _store_symbols(
            records, count, tail, gain, RADIX, table, WIDTH, BITS, SIGN, stated(VIEWS[HEAD_VIEW][0])
        )
    if not SIGN:
        which = places(ROWS, 0, 2, stated(VIEWS[HEAD_VIEW][0]))
        _store_factors(records + which * (SIZE + 8) + SIZE, top, squares, overlap, which < count)


@triton.jit
def _surveyed(source: Pointer, WIDTH: tl.constexpr, BLOCK: tl.constexpr) -> tuple[Tile, Tile]:
    """For ``(rows, 1)`` pointers to rows: each one's largest size, and the sum of squares of its ``_unit``."""
    top, place = tl.zeros(source.shape, tl.float32), tl.arange(0, BLOCK)[None, :]
    squares = top
    for first in range(0, WIDTH, BLOCK):
        top = tl.maximum(top, tl.max(_size(tl.load(source + first + place, place + first < WIDTH, 0.0)), 1)[:, None])
    for first in range(0, WIDTH, BLOCK):
        unit = _unit(tl.load(source + first + place, place + first < WIDTH, 0.0), top)
        squares += tl.sum(unit * unit, 1)[:, None]
    return top, squares


@Kernel
def encode_scalars(
    x: Pointer,
    y: Pointer,
    rows: tl.int64,
    stride: tl.int64,
    table: Pointer,
    WIDTH: tl.constexpr,
    BITS: tl.constexpr,
    SIGN: tl.constexpr,
    BLOCK: tl.constexpr,
    ALIGN: tl.constexpr,
) -> None:
    SIZE: tl.constexpr = (WIDTH * BITS + 7) // 8
    row, zero = tl.program_id(0).to(tl.int64), tl.zeros([1, 1], tl.int32)
    source, record = x + row * stride * ALIGN + zero, y + row * (SIZE if SIGN else SIZE + 8)
    top, squares = _surveyed(source, WIDTH, BLOCK)
    gain, overlap, place = tl.rsqrt(tl.maximum(squares, TINY) / WIDTH), 0 * squares, tl.arange(0, BLOCK)[None, :]
    for first in range(0, WIDTH, BLOCK):
        unit = _unit(tl.load(source + first + place, place + first < WIDTH, 0.0), top)
        overlap += _store_symbols(record, 1, unit, gain, first, table, WIDTH, BITS, SIGN, None)
    if not SIGN:
        _store_factors(record + SIZE + zero, top, squares, overlap, zero == 0)


@triton.jit
def _cell(u: Tile) -> Tile:
    return 4 * tl.minimum(tl.maximum((u + REACH) * (CELLS / (2 * REACH)), 0.0), CELLS - 1).to(tl.int32)


@triton.jit
def _survivor(low: Tile, high: Tile, distances: Tile, turns: Tile, STATE: tl.constexpr) -> tuple[Tile, Tile]:
    low += distances[SUBSETS.value >> 2 * STATE & 3]
    high += distances[SUBSETS.value >> 2 * STATE + 16 & 3]
    return tl.minimum(low, high), turns | (high < low).to(tl.int32) << STATE


@Kernel
def encode_trellis(
    x: Pointer,
    y: Pointer,
    rows: tl.int64,
    stride: tl.int64,
    history: Pointer,
    candidates: Pointer,
    choices: Pointer,
    WIDTH: tl.constexpr,
    BITS: tl.constexpr,
    ALIGN: tl.constexpr,
) -> None:
    """``history`` has WIDTH bytes for each row, with those of a program's rows side by side."""
    SIZE: tl.constexpr = (WIDTH * BITS + 7) // 8
    first, lane = tl.program_id(0).to(tl.int64) * TRELLIS_ROWS, tl.arange(0, TRELLIS_ROWS)
    source, steps = x + tl.minimum(first + lane, rows - 1) * stride * ALIGN, history + first * WIDTH + lane
    top, squares = _surveyed(source[:, None], WIDTH, 32)
    top, squares = tl.reshape(top, [TRELLIS_ROWS]), tl.reshape(squares, [TRELLIS_ROWS])
    gain, c0 = tl.rsqrt(tl.maximum(squares, TINY) / WIDTH), 0 * squares
    c1 = c0 + INFINITY
    c2, c3, c4, c5, c6, c7 = c1, c1, c1, c1, c1, c1
    for i in range(WIDTH):
        u = _unit(tl.load(source + i), top) * gain
        gaps = u[:, None] - tl.load(candidates + tl.multiple_of(_cell(u), 4)[:, None] + tl.arange(0, 4)[None, :])
        even, odd = tl.split(tl.reshape(gaps * gaps, [TRELLIS_ROWS, 2, 2]))
        d0, d2 = tl.split(even)
        d1, d3 = tl.split(odd)
        n0, turns = _survivor(c0, c4, (d0, d1, d2, d3), 0 * lane, 0)
        n1, turns = _survivor(c0, c4, (d0, d1, d2, d3), turns, 1)
        n2, turns = _survivor(c1, c5, (d0, d1, d2, d3), turns, 2)
        n3, turns = _survivor(c1, c5, (d0, d1, d2, d3), turns, 3)
        n4, turns = _survivor(c2, c6, (d0, d1, d2, d3), turns, 4)
        n5, turns = _survivor(c2, c6, (d0, d1, d2, d3), turns, 5)
        n6, turns = _survivor(c3, c7, (d0, d1, d2, d3), turns, 6)
        n7, turns = _survivor(c3, c7, (d0, d1, d2, d3), turns, 7)
        c0, c1, c2, c3, c4, c5, c6, c7 = n0, n1, n2, n3, n4, n5, n6, n7
        tl.store(steps + i * TRELLIS_ROWS.value, turns.to(tl.uint8))
    tl.debug_barrier()
    costs, state, least = (c0, c1, c2, c3, c4, c5, c6, c7), 0 * lane, c0
    for other in tl.static_range(1, 8):
        state, least = tl.where(costs[other] < least, other, state), tl.minimum(costs[other], least)
    record, overlap, word = y + (first + lane) * (SIZE + 8), 0 * squares, tl.zeros([TRELLIS_ROWS], tl.uint64)
    for i in range(WIDTH - 1, -1, -1):
        unit = _unit(tl.load(source + i), top)
        window = state | (tl.load(steps + i * TRELLIS_ROWS.value).to(tl.int32) >> state & 1) << 3
        place = _cell(unit * gain) + _subset(window)
        overlap += unit * tl.load(candidates + place)
        word = word << BITS | (2 * tl.load(choices + place).to(tl.int32) + (state & 1)).to(tl.uint64)
        state = window >> 1
        if i % 8 == 0:
            for byte in tl.static_range(BITS):
                there = (first + lane < rows) & (0 * lane + (i // 8 * BITS + byte) < SIZE)
                tl.store(record + (i // 8 * BITS + byte), (word >> 8 * byte).to(tl.uint8), there)
    _store_factors(record + SIZE, top, squares, overlap, first + lane < rows)


@triton.jit
def _subset(window: Tile) -> Tile:
    return (tl.full(window.shape, SUBSETS, tl.uint32) >> (2 * window).to(tl.uint32) & 3).to(tl.int32)


@Kernel
def decode_levels(
    x: Pointer,
    y: Pointer,
    rows: tl.int64,
    stride: tl.int64,
    table: Pointer,
    WIDTH: tl.constexpr,
    BITS: tl.constexpr,
    SIGN: tl.constexpr,
    TRELLIS: tl.constexpr,
    BLOCK: tl.constexpr,
    ALIGN: tl.constexpr,
) -> None:
    BLOCKS: tl.constexpr = (WIDTH + BLOCK - 1) // BLOCK
    row, column = (tl.program_id(0) // BLOCKS).to(tl.int64), tl.program_id(0) % BLOCKS * BLOCK + tl.arange(0, BLOCK)
    record, bit = x + row * stride * ALIGN, tl.minimum(column, WIDTH - 1).to(tl.int64) * BITS
    word = tl.load(record + bit // 8).to(tl.int32)
    if 8 % BITS:  # the factors follow the symbols, so one more byte can be read
        word |= tl.load(record + bit // 8 + 1).to(tl.int32) << 8
    symbol = word >> (7 - bit % 8 if SIGN else bit % 8).to(tl.int32) & (1 << BITS) - 1
    if TRELLIS:
        window = symbol & 1
        for age in tl.static_range(1, 4):
            earlier = bit - age * BITS
            window |= (
                tl.load(record + (earlier >> 3), earlier >= 0, 0).to(tl.int32) >> (earlier & 7).to(tl.int32) & 1
            ) << age
        symbol = 4 * (symbol >> 1) + _subset(window)
    tl.store(y + row * WIDTH + column, tl.load(table + symbol), column < WIDTH)


def _arguments(book: Codebook, m: int, place: torch.device) -> dict[str, Any]:
    table = upload(np.concatenate([book.levels, book.thresholds]), place)
    return {"table": table, "WIDTH": m, "BITS": book.bits, "SIGN": book.code == "sign"}


@functools.cache
def _launches(book: Codebook, m: int, device: Device, place: torch.device) -> tuple[Launch, Launch, int]:
    """To encode and to decode, and the latter's programs for a row. They are kept, as a CUDA graph may use them."""
    block, trellis = min(WIDEST_BLOCK, max(16, next_power_of_two(m))), book.code == "trellis"
    common = _arguments(book, m, place) | {"BLOCK": block}
    decoder = Launch(decode_levels, device, False, 128, **common, TRELLIS=trellis)
    if not trellis:
        return Launch(encode_scalars, device, False, 128, **common), decoder, ceil_div(m, block)
    tables = {"candidates": upload(book.candidates, place), "choices": upload(book.choices, place)}
    return Launch(encode_trellis, device, False, 32, **tables, WIDTH=m, BITS=book.bits), decoder, ceil_div(m, block)


def encode(book: Codebook, z: Tensor, records: Tensor) -> None:
    (rows, m), each = z.shape, TRELLIS_ROWS.value
    launch = _launches(book, m, describe(z.device), z.device)[0]
    if book.code == "trellis":
        launch(ceil_div(rows, each), z, records, records.new_empty(ceil_div(rows, each) * each * m))
    else:
        launch(rows, z, records)


def values(book: Codebook, records: Tensor, m: int) -> Tensor:
    _, launch, programs = _launches(book, m, describe(records.device), records.device)
    levels = records.new_empty((len(records), m), dtype=torch.float32)
    launch(len(records) * programs, records, levels)
    return levels


def products(book: Codebook, records: Tensor, queries: Tensor) -> Tensor:
    return dot(values(book, records, queries.shape[1]), queries)


def fused(matrix: Matrix, book: Codebook, normalize: bool, dtype: torch.dtype) -> Callable[..., None] | None:
    """``run(x, centre, records)``, if one kernel can project and encode."""
    device, d = describe(matrix.device), matrix.width
    if not isinstance(matrix, Rotation) or book.code == "trellis" or dtype == torch.float64 or matrix.head < 8:
        return None
    if passes.kept_rows(matrix, d) is not None or len(rotation.tilings(matrix, dtype, device)) > 1 or d > WIDEST_FUSED:
        return None
    tile = passes.tiling(matrix.head, torch.float16, device)  # as for half rows, a thread has runs of eight
    schedule = Schedule(tile, matrix.steps, host(matrix.signs) < 0, d - matrix.head)
    schedule.end_in_a_store(d > matrix.head)
    steps = {name: value for name, value in schedule.arguments(matrix.device).items() if name != "MARK_COUNT"}
    given = steps | _arguments(book, d, matrix.device) | {"NORMALIZE": normalize, "NORM": matrix.head**-0.5}
    launch = Launch(rotate_and_encode, device, tile.explicit, tile.threads, **given)
    return lambda x, centre, records: launch(ceil_div(len(x), tile.rows), x, records, centre)
