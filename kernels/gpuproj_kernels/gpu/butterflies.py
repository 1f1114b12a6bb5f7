"""Carries out the steps of a ``views.Schedule`` on a tile's head and tail, in registers."""

import triton
import triton.language as tl

from gpuproj_kernels import structures
from gpuproj_kernels.gpu import views
from gpuproj_kernels.gpu.tiles import Pointer, Size, Tile, exchanged, filled, line, pick, places, shared, stated

FLIP, TRANSFORM, SWAP = map(tl.constexpr, (structures.FLIP, structures.TRANSFORM, structures.SWAP))
EXCHANGE_HEAD, EXCHANGE_TAIL = map(tl.constexpr, (views.EXCHANGE_HEAD, views.EXCHANGE_TAIL))
MOST_STAGES = tl.constexpr(15)


@triton.jit
def _stages(values: Tile, STAGES: tl.constexpr, LAYOUT: tl.constexpr) -> Tile:
    """The butterflies on the bits of the last axis that STAGES has set.

    Without a layout that is all of them. Each stage then splits neighbours and writes sums, then differences: so
    Triton exchanges values only when a thread runs out of pairs of its own, not at every stage.
    """
    ROWS: tl.constexpr = values.shape[0]
    RADIX: tl.constexpr = values.shape[1]
    for bit in tl.static_range(MOST_STAGES):
        if (STAGES >> bit) & 1:
            if LAYOUT is None:
                a, b = tl.split(tl.reshape(values, [ROWS, RADIX // 2, 2]))
            else:
                a, b = tl.split(tl.permute(tl.reshape(values, [ROWS * RADIX >> bit + 1, 2, 1 << bit]), [0, 2, 1]))
            values = exchanged(tl.reshape(tl.permute(tl.join(a + b, a - b), [0, 2, 1]), [ROWS, RADIX]), LAYOUT)
    return values


@triton.constexpr_function
def _twos(count: int) -> tuple[int, ...]:
    return (2,) * (count.bit_length() - 1)


@triton.jit
def _marked(marks: Pointer, which: Size, like: Tile, VIEW: tl.constexpr, MARKS: tl.constexpr) -> Tile:
    """A tile of booleans. In Gluon a thread's 32 marks are one word, and the reshapes cost nothing."""
    ROWS: tl.constexpr = like.shape[0]
    RADIX: tl.constexpr = like.shape[1]
    if MARKS is None:
        flags = tl.load(marks + which * (ROWS * RADIX) + places(RADIX, 1, 2, None) + places(ROWS, 0, 2, None) * RADIX)
    else:
        words = tl.load(marks + which * (ROWS * RADIX // 32) + line(ROWS * RADIX // 32, 0, 2, MARKS))[:, None]
        flags = tl.reshape(words & (1 << places(32, 1, 2, MARKS)), _twos(ROWS * RADIX))
        flags = exchanged(tl.reshape(tl.permute(flags, VIEW[1]), [ROWS, RADIX]), stated(VIEW[0]))
    return flags != 0


@triton.jit
def take_steps(
    head: Tile,
    tail: Tile,
    marks: Pointer,
    first_mark: Size,
    STEPS: tl.constexpr,
    VIEWS: tl.constexpr,
    MARKS: tl.constexpr,
    NORM: tl.constexpr,
) -> tuple[Tile, Tile]:
    """Every transform is multiplied by NORM."""
    for i in tl.static_range(len(STEPS)):
        head, tail = _step(head, tail, marks, first_mark, STEPS[i], VIEWS[STEPS[i][1]], MARKS, NORM)
    return head, tail


@triton.jit
def _step(
    head: Tile,
    tail: Tile,
    marks: Pointer,
    first_mark: Size,
    STEP: tl.constexpr,
    VIEW: tl.constexpr,
    MARKS: tl.constexpr,
    NORM: tl.constexpr,
) -> tuple[Tile, Tile]:
    if STEP[0] == EXCHANGE_HEAD:
        head = exchanged(head, stated(VIEW[0]))
    elif STEP[0] == EXCHANGE_TAIL:
        tail = exchanged(tail, stated(VIEW[0]))
    elif STEP[0] == TRANSFORM:
        if STEP[2] < 0 and NORM != 1:  # before a stage, half of these products fuse into its additions
            head *= filled([], NORM, head.dtype, stated(VIEW[0]))
        head = _stages(head, STEP[2] if STEP[2] > 0 else -STEP[2], stated(VIEW[0]))
    elif STEP[0] == FLIP:
        head = tl.where(_marked(marks, first_mark + STEP[2], head, VIEW, MARKS), -head, head)
    elif STEP[0] == SWAP:
        head, tail = tl.where(_marked(marks, first_mark + STEP[2], head, VIEW, MARKS), tail, head), head
    else:
        half, negative = (
            filled([], 0.5**0.5, head.dtype, stated(VIEW[0])),
            _marked(marks, first_mark + STEP[2] + 1, head, VIEW, MARKS),
        )
        turn, paired = tl.where(negative, -half, half), _marked(marks, first_mark + STEP[2], head, VIEW, MARKS)
        head, tail = tl.where(paired, head * half + turn * tail, head), tail * half - turn * head
    return head, tail


@triton.jit
def picked(values: Tile, positions: Tile, VIEW: tl.constexpr, LAYOUT: tl.constexpr) -> Tile:
    """The values at ``positions``, which count in the order of ``Tiling.for_picks``."""
    if LAYOUT is not None:
        values = tl.permute(tl.reshape(values, _twos(values.numel)), VIEW[2])
    return pick(shared(values, LAYOUT), positions, LAYOUT)


@triton.jit
def kept_values(
    head: Tile,
    tail: Tile,
    kept: Pointer,
    KEPT: tl.constexpr,
    TAIL: tl.constexpr,
    HEAD_VIEW: tl.constexpr,
    TAIL_VIEW: tl.constexpr,
    LAYOUT: tl.constexpr,
) -> Tile:
    """The ``(rows, KEPT)`` outputs that a table of ``Schedule.picks`` names."""
    positions = tl.load(kept + places(head.shape[0], 0, 2, LAYOUT) * KEPT + places(KEPT, 1, 2, LAYOUT)).to(tl.int32)
    values = picked(head, tl.maximum(positions, 0), HEAD_VIEW, LAYOUT)
    if TAIL:
        values = tl.where(positions < 0, picked(tail, tl.maximum(~positions, 0), TAIL_VIEW, LAYOUT), values)
    return values
