"""The sketch with nothing stored. This file defines it; the other backends produce the same matrix.

The outputs form ``bands`` bands of nearly equal size. For a band of B outputs the input is cut into chunks of B,
and chunks into groups of 128. With ``philox`` the Philox4x32-10 block under the sketch's key:

- chunk t of group g is rolled by ``B * mix(philox(band, g, 1)[0] + t * GOLDEN) >> 32`` places;
- what lands on output j is negated if bit t of the 128 bits ``philox(j, g, 0)`` is set;
- the band is the sum of its chunks, times ``sqrt(B / outputs)``.

Values of one chunk never meet and others meet with probability 1/B, so with these weights the variance of the
squared norm is at most Gaussian's 2/outputs, also when the bands differ in size.
"""

import functools
from collections.abc import Iterator
from itertools import pairwise

import torch
from torch import Tensor

from gpuproj_kernels.reference.blocks import BLOCK_ELEMENTS
from gpuproj_kernels.structures import Piece, Sketch, hash64

GROUP = 128  # chunks for which one Philox block holds an output's signs
GOLDEN = 0x9E3779B9
MIX = (0x7FEB352D, 0x846CA68B)  # multipliers of Wellons's lowbias32 hash
PHILOX_MULTIPLIERS = (0xD2511F53, 0xCD9E8D57)
PHILOX_KEY_STEPS = (0x9E3779B9, 0xBB67AE85)
WORD = 0xFFFFFFFF


@functools.lru_cache(1 << 14)
def named_sketch(seed: int, name: str, outputs: int, bands: int) -> Sketch:
    """A parameter's part of the matrix."""
    return Sketch(key=hash64(f"{seed} {name}"), outputs=outputs, bands=bands)


def philox(key: int, index: Tensor, group: Tensor, stream: int) -> Tensor:
    """The four 32-bit words for the counter (index, group's low word, group's high word, stream), as int64."""
    a, b, c = torch.broadcast_tensors(index, group & WORD, group >> 32)
    d = torch.full_like(a, stream)
    low, high = key & WORD, key >> 32
    for _ in range(10):
        first, second = a * PHILOX_MULTIPLIERS[0], c * PHILOX_MULTIPLIERS[1]  # wraps to the right 64 bits
        a, b, c, d = (second >> 32 ^ b ^ low) & WORD, second & WORD, (first >> 32 ^ d ^ high) & WORD, first & WORD
        low, high = low + PHILOX_KEY_STEPS[0] & WORD, high + PHILOX_KEY_STEPS[1] & WORD
    return torch.stack([a, b, c, d])


def _mix(word: Tensor) -> Tensor:
    word = (word ^ word >> 16) * MIX[0] & WORD
    word = (word ^ word >> 15) * MIX[1] & WORD
    return word ^ word >> 16


def _terms(
    sketch: Sketch, rows: int, position: int, count: int, device: torch.device
) -> Iterator[tuple[slice, Tensor, Tensor, float]]:
    """A band's outputs; for some chunks, the column that lands on each and its sign, or 0 for none; the weight."""
    for band, (first, last) in enumerate(pairwise(sketch.band_edges())):
        size = last - first
        outputs = torch.arange(first, last, device=device)
        step = max(1, BLOCK_ELEMENTS // 8 // (rows * size))
        end = (position + count - 1) // size + 1
        for start in range(position // size, end, step):
            stop = min(start + step, end)
            chunks = torch.arange(start, stop, device=device)
            groups = torch.arange(start // GROUP, (stop - 1) // GROUP + 1, device=device)
            group, t = chunks // GROUP - start // GROUP, chunks % GROUP
            bases = philox(sketch.key, groups.new_tensor(band), groups, 1)[0]
            rolls = size * _mix(bases[group] + t * GOLDEN & WORD) >> 32
            words = philox(sketch.key, outputs, groups[:, None], 0)[t // 32, group]
            signs = 1 - 2 * (words >> t[:, None] % 32 & 1)
            sources = chunks[:, None] * size + (outputs - first - rolls[:, None]) % size - position
            present = (sources >= 0) & (sources < count)
            yield slice(first, last), sources.clamp(0, count - 1), signs * present, (size / sketch.outputs) ** 0.5


def add_sketch(sketch: Sketch, x: Tensor, position: int, total: Tensor) -> None:
    """Add to ``total`` ``(rows, outputs)`` the sketch of ``x``, whose first column is input number ``position``."""
    for band, sources, signs, weight in _terms(sketch, len(x), position, x.shape[1], x.device):
        total[:, band] += (torch.where(signs != 0, x[:, sources], 0).to(total.dtype) * signs).sum(1) * weight


def add_sketches(pieces: list[Piece], total: Tensor) -> None:
    """Many short pieces of one dtype, whose sketches differ in their keys alone."""
    for piece in pieces:
        add_sketch(*piece, total)


def transposed(sketch: Sketch, y: Tensor, count: int) -> Tensor:
    """``y @ A``, for the first ``count`` inputs. Within a band no input lands twice."""
    x = y[:, :1].expand(-1, count) * 0 if count else y[:, :0]
    for band, sources, signs, weight in _terms(sketch, max(1, len(y)), 0, count, y.device) if count else ():
        x.index_add_(1, sources.flatten(), (y[:, None, band] * signs).flatten(1) * weight)
    return x
