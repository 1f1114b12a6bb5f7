"""The sketch of ``reference.sketch``, generated in the kernel.

A program owns BLOCK outputs of one band, for one segment of one row, so there are no atomics. One Philox block
gives an output its signs for 128 chunks. Loads are contiguous but for one wrap in each chunk.

Bytes: x once for each band. Programs that share a segment are adjacent, so rereads hit L2.
"""

import triton
import triton.language as tl
from torch import Tensor
from triton.language.random import philox_impl

from gpuproj_kernels.gpu.device import Pointer, describe, real_type
from gpuproj_kernels.reference import sketch as definition
from gpuproj_kernels.structures import Sketch, ceil_div, next_power_of_two

GROUP, GOLDEN, MIX0, MIX1 = map(tl.constexpr, (definition.GROUP, definition.GOLDEN, *definition.MIX))
CHUNKS = tl.constexpr(8)  # loads that each thread has in flight
THREADS = 128
PROGRAMS_PER_PROCESSOR = 16  # enough to hide the latency of memory


@triton.jit(do_not_specialize=["rows", "stride", "position", "count", "segments", "key"])
def sketch_segments(
    x: Pointer,
    partials: Pointer,
    rows: tl.int64,
    stride: tl.int64,
    position: tl.int64,
    count: tl.int64,
    segments: tl.int64,
    key: tl.int64,
    OUTPUTS: tl.constexpr,
    BANDS: tl.constexpr,
    BLOCK: tl.constexpr,
    REAL: tl.constexpr,
) -> None:
    BLOCKS: tl.constexpr = ((OUTPUTS + BANDS - 1) // BANDS + BLOCK - 1) // BLOCK
    program = tl.program_id(0)
    band, task = (program // BLOCKS % BANDS).to(tl.int64), (program // (BLOCKS * BANDS)).to(tl.int64)
    first = band * OUTPUTS // BANDS
    size = ((band + 1) * OUTPUTS // BANDS - first).to(tl.int32)
    place = program % BLOCKS * BLOCK + tl.arange(0, BLOCK)
    key = tl.cast(key, tl.int64)
    key_low, key_high = key.to(tl.uint32), (key >> 32).to(tl.uint32)
    length = size.to(tl.int64) * GROUP
    begin = position // length
    groups, segment = (position + count - 1) // length + 1 - begin, task // rows
    total = tl.zeros([BLOCK], tl.float64)
    for index in range(groups * segment // segments, groups * (segment + 1) // segments):
        group = begin + index
        low, high, zero = group.to(tl.uint32), (group >> 32).to(tl.uint32), tl.zeros([BLOCK], tl.uint32)
        base, _, _, _ = philox_impl(band.to(tl.uint32), low, high, tl.full([], 1, tl.uint32), key_low, key_high)
        a, b, c, d = philox_impl((first + place).to(tl.uint32), zero + low, zero + high, zero, key_low, key_high)
        sums = tl.zeros([BLOCK], REAL)
        for start in range(0, GROUP, CHUNKS):
            t = (start + tl.arange(0, CHUNKS)[:, None]).to(tl.uint32)
            word = base + t * GOLDEN
            word = (word ^ word >> 16) * MIX0
            word = (word ^ word >> 15) * MIX1
            column = place[None, :] - tl.umulhi(word ^ word >> 16, size.to(tl.uint32)).to(tl.int32)
            column = group * length - position + t.to(tl.int64) * size + tl.where(column < 0, column + size, column)
            inside = (place[None, :] < size) & (column >= 0) & (column < count)
            values = tl.load(x + task % rows * stride + column, inside, 0.0).to(REAL)
            signs = tl.where(start < 64, tl.where(start < 32, a, b), tl.where(start < 96, c, d))
            sums += tl.sum(tl.where((signs[None, :] >> (t & 31)) & 1 != 0, -values, values), 0)
        total += sums.to(tl.float64)
    tl.store(partials + task * OUTPUTS + first + place, total * tl.sqrt(size.to(tl.float64) / OUTPUTS), place < size)


def add_sketch(sketch: Sketch, x: Tensor, position: int, total: Tensor) -> None:
    """As ``reference.add_sketch``, for an fp64 ``total``."""
    device, (rows, count), band = describe(x.device), x.shape, ceil_div(sketch.outputs, sketch.bands)
    block = min(THREADS, max(16, next_power_of_two(band)))
    programs = rows * sketch.bands * ceil_div(band, block)
    segments = min(ceil_div(PROGRAMS_PER_PROCESSOR * device.processors, programs), ceil_div(count, band * GROUP.value))
    partials = total.new_empty(segments, rows, sketch.outputs)
    device.launch(
        sketch_segments,
        programs * segments,
        x,
        partials,
        rows=rows,
        stride=x.stride(0),
        position=position,
        count=count,
        segments=segments,
        key=sketch.signed_key,
        OUTPUTS=sketch.outputs,
        BANDS=sketch.bands,
        BLOCK=block,
        REAL=real_type(x.dtype),
        **device.threads(block),
    )
    total += partials.sum(0)
