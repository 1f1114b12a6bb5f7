"""Projected rows to trellis records, by Viterbi's algorithm.

A thread owns a row, and keeps a byte for each of its steps in memory. It reads the row four times. Bound by L1.
"""

from collections.abc import Callable

import torch
import triton
import triton.language as tl
from torch import Tensor

from gpuproj_kernels import codebooks
from gpuproj_kernels.codebooks import Codebook
from gpuproj_kernels.gpu.codes.records import INFINITY, TINY, store_factors, surveyed, to_unit
from gpuproj_kernels.gpu.runtime.devices import Device
from gpuproj_kernels.gpu.runtime.launch import Kernel, Launch, upload
from gpuproj_kernels.gpu.runtime.tiers import Pointer, Tile
from gpuproj_kernels.structures import ceil_div

SUBSETS = tl.constexpr(codebooks.SUBSET_BITS)
CELLS, REACH = tl.constexpr(codebooks.CELLS), tl.constexpr(codebooks.REACH)
ROWS = tl.constexpr(32)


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
    first, lane = tl.program_id(0).to(tl.int64) * ROWS, tl.arange(0, ROWS)
    source, steps = x + tl.minimum(first + lane, rows - 1) * stride * ALIGN, history + first * WIDTH + lane
    top, squares = surveyed(source[:, None], WIDTH, 32)
    top, squares = tl.reshape(top, [ROWS]), tl.reshape(squares, [ROWS])
    gain, c0 = tl.rsqrt(tl.maximum(squares, TINY) / WIDTH), 0 * squares
    c1 = c0 + INFINITY
    c2, c3, c4, c5, c6, c7 = c1, c1, c1, c1, c1, c1
    for i in range(WIDTH):
        u = to_unit(tl.load(source + i), top) * gain
        gaps = u[:, None] - tl.load(candidates + tl.multiple_of(_cell(u), 4)[:, None] + tl.arange(0, 4)[None, :])
        even, odd = tl.split(tl.reshape(gaps * gaps, [ROWS, 2, 2]))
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
        tl.store(steps + i * ROWS.value, turns.to(tl.uint8))
    tl.debug_barrier()
    costs, state, least = (c0, c1, c2, c3, c4, c5, c6, c7), 0 * lane, c0
    for other in tl.static_range(1, 8):
        state, least = tl.where(costs[other] < least, other, state), tl.minimum(costs[other], least)
    record, overlap, word = y + (first + lane) * (SIZE + 8), 0 * squares, tl.zeros([ROWS], tl.uint64)
    for i in range(WIDTH - 1, -1, -1):
        unit = to_unit(tl.load(source + i), top)
        window = state | (tl.load(steps + i * ROWS.value).to(tl.int32) >> state & 1) << 3
        place = _cell(unit * gain) + subset_of(window)
        overlap += unit * tl.load(candidates + place)
        word = word << BITS | (2 * tl.load(choices + place).to(tl.int32) + (state & 1)).to(tl.uint64)
        state = window >> 1
        if i % 8 == 0:
            for byte in tl.static_range(BITS):
                there = (first + lane < rows) & (0 * lane + (i // 8 * BITS + byte) < SIZE)
                tl.store(record + (i // 8 * BITS + byte), (word >> 8 * byte).to(tl.uint8), there)
    store_factors(record + SIZE, top, squares, overlap, first + lane < rows)


@triton.jit
def subset_of(window: Tile) -> Tile:
    return (tl.full(window.shape, SUBSETS, tl.uint32) >> (2 * window).to(tl.uint32) & 3).to(tl.int32)


def prepare(book: Codebook, m: int, device: Device, place: torch.device) -> Callable[[Tensor, Tensor], None]:
    tables = {"candidates": upload(book.candidates, place), "choices": upload(book.choices, place)}
    launch = Launch(encode_trellis, device, False, ROWS.value, **tables, WIDTH=m, BITS=book.bits)

    def encode(z: Tensor, records: Tensor) -> None:
        programs = ceil_div(len(z), ROWS.value)
        launch(programs, z, records, records.new_empty(programs * ROWS.value * m))

    return encode
