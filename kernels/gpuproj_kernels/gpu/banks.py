"""Lays out the lists for ``gather``, in an order in which neighbouring threads read different banks.

Shared memory serves 64-bit words to 16 lanes at a time, in one cycle if no two of them want different words of one
bank. Finding such an order is colouring the edges of a graph from lanes to banks, and is done greedily here.
"""

import numpy as np

from gpuproj_kernels.layouts import Runs

LANES = 16
PLUS, MINUS = 1, 3  # the top two bits of the fp32 numbers 2 and -2, whose other bits are 0
LONGEST_ORDERED = 512  # longer lists belong on the bit kernel, and ordering them would take seconds


def _turns(groups: np.ndarray, lanes: np.ndarray, banks: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """For each nonzero, the turn in which its lane reads it. Group g of 16 lanes has ``depths[g]`` turns.

    In each turn, each lane takes the free bank that its group has most left to read from. A lane with no free bank
    waits if it has turns to spare.
    """
    keys = (groups * LANES + lanes) * LANES + banks
    order = np.argsort(keys, kind="stable")
    left = np.bincount(keys, minlength=len(depths) * LANES**2).astype(np.int32)
    ends, left = np.cumsum(left).reshape(-1, LANES, LANES), left.reshape(-1, LANES, LANES)
    by_lane, by_bank, turns = left.sum(2), left.sum(1, dtype=np.int32), np.empty(len(keys), np.int64)
    for turn in range(depths.max(initial=0)):
        live = np.flatnonzero(by_lane.any(1))
        readers, each = np.zeros((len(live), LANES), np.int32), np.arange(len(live))
        choices = np.count_nonzero(left[live], axis=2) + LANES * (by_lane[live] < depths[live, None] - turn)
        for lane in np.argsort(choices, axis=1, kind="stable").T:  # those that cannot wait, and have least choice
            bank = np.where(left[live, lane] > 0, by_bank[live] - (readers << 20), -(1 << 30)).argmax(1)
            remaining = by_lane[live, lane]
            goes = (remaining > 0) & ((readers[each, bank] == 0) | (remaining >= depths[live] - turn))
            group, lane, bank = live[goes], lane[goes], bank[goes]
            turns[order[ends[group, lane, bank] - left[group, lane, bank]]] = turn
            readers[each[goes], bank] += 1
            left[group, lane, bank] -= 1
            by_lane[group, lane] -= 1
            by_bank[group, bank] -= 1
    return turns


def pack(runs: Runs, panels: int, blocks: int, block: int, lanes: int) -> tuple[np.ndarray, np.ndarray]:
    """``(steps + 1, lanes)`` words, and the first step of each (panel, block). The last step is only loaded ahead.

    A word is two entries, each of which a shift and a mask decode: the inputs are in bits 3-15 and 16-28, and the
    weights in bits 30-31 and 0-1. Padding has weight 0 and repeats a neighbour's input, which costs no cycle.
    """
    cells, per_step = runs.panels * blocks + runs.outputs // block, 2 * lanes // block
    steps = np.zeros(panels * blocks, np.int64)
    np.maximum.at(steps, cells, -(-runs.lengths // per_step))
    starts, outputs = np.append(0, np.cumsum(steps)), np.repeat(runs.outputs % block, runs.lengths)
    if runs.lengths.max(initial=0) > LONGEST_ORDERED:
        turns = runs.places(np.zeros_like(cells), 1)
    else:
        used, groups = np.unique(cells * block + runs.outputs % block // LANES, return_inverse=True)
        depths = np.minimum(steps[used // block] * per_step, 2 * LONGEST_ORDERED)
        turns = _turns(np.repeat(groups, runs.lengths), outputs % LANES, runs.inputs % LANES, depths)
    inputs, weights = np.zeros((2, (starts[-1] + 1) * per_step, block), np.uint32)
    where = np.repeat(starts[cells] * per_step, runs.lengths) + turns, outputs
    inputs[where], weights[where] = runs.inputs, np.where(runs.signs < 0, MINUS, PLUS)
    neighbours = inputs.reshape(-1, LANES)
    inputs = np.where(weights.reshape(-1, LANES), neighbours, neighbours.max(1, keepdims=True)).reshape(-1, 2, lanes)
    weights = weights.reshape(-1, 2, lanes)
    words = weights[:, 0] << 30 | inputs[:, 1] << 16 | inputs[:, 0] << 3 | weights[:, 1]
    return words.view(np.int32), starts.astype(np.int32)
