"""What the kernels of the codes share: a row's size, and the two factors that end its record."""

import triton
import triton.language as tl

from gpuproj_kernels.gpu.runtime.tiers import Pointer, Tile

INFINITY, TINY = tl.constexpr(float("inf")), tl.constexpr(2.0**-126)


@triton.jit
def size_of(z: Tile) -> Tile:
    """``abs(z)``, with NaN as infinity, which a maximum keeps."""
    return tl.where(z == z, tl.abs(z), INFINITY)


@triton.jit
def to_unit(z: Tile, top: Tile) -> Tile:
    """z over its row's largest size, so that no square leaves fp32's range. Zeros, if that is not finite."""
    return tl.where(top < INFINITY, z * (1 / tl.maximum(top, TINY)), 0.0)


@triton.jit
def store_factors(tail: Pointer, top: Tile, squares: Tile, overlap: Tile, present: Tile) -> None:
    """Byte by byte, since a record may lie anywhere. ``squares`` and ``overlap`` are of the ``to_unit`` row."""
    size = tl.maximum(top, TINY)
    norm, scale = size * (size * squares), tl.where(overlap > 0, size * (squares / overlap), 0.0)
    for i in tl.static_range(8):
        word = tl.where(top < INFINITY, (norm if i < 4 else scale).to(tl.int32, bitcast=True), 0x7FC00000)
        tl.store(tail + i, (word >> i % 4 * 8).to(tl.uint8), present)


@triton.jit
def surveyed(source: Pointer, WIDTH: tl.constexpr, BLOCK: tl.constexpr) -> tuple[Tile, Tile]:
    """For ``(rows, 1)`` pointers to rows: each one's largest size, and the sum of squares of its ``to_unit``."""
    top, place = tl.zeros(source.shape, tl.float32), tl.arange(0, BLOCK)[None, :]
    squares = top
    for first in range(0, WIDTH, BLOCK):
        top = tl.maximum(top, tl.max(size_of(tl.load(source + first + place, place + first < WIDTH, 0.0)), 1)[:, None])
    for first in range(0, WIDTH, BLOCK):
        unit = to_unit(tl.load(source + first + place, place + first < WIDTH, 0.0), top)
        squares += tl.sum(unit * unit, 1)[:, None]
    return top, squares
