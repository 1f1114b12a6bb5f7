"""Records to their levels. ``decode_levels`` owns BLOCK levels of one record, and is bound by memory."""

from collections.abc import Callable

import torch
import triton.language as tl
from torch import Tensor

from gpuproj_kernels.codebooks import Codebook
from gpuproj_kernels.gpu.codes.trellis import subset_of
from gpuproj_kernels.gpu.runtime.devices import describe
from gpuproj_kernels.gpu.runtime.launch import Kernel, Launch, upload
from gpuproj_kernels.gpu.runtime.tiers import Pointer
from gpuproj_kernels.structures import ceil_div, next_power_of_two

WIDEST_BLOCK = 1024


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
        symbol = 4 * (symbol >> 1) + subset_of(window, None).to(tl.int32)
    tl.store(y + row * WIDTH + column, tl.load(table + symbol), column < WIDTH)


def decoder(book: Codebook, m: int, place: torch.device) -> Callable[[Tensor], Tensor]:
    block = min(WIDEST_BLOCK, max(16, next_power_of_two(m)))
    code = {"BITS": book.bits, "SIGN": book.code == "sign", "TRELLIS": book.code == "trellis"}
    table = upload(book.levels, place)
    launch = Launch(decode_levels, describe(place), False, 128, table=table, WIDTH=m, BLOCK=block, **code)

    def decode(records: Tensor) -> Tensor:
        levels = records.new_empty((len(records), m), dtype=torch.float32)
        launch(len(records) * ceil_div(m, block), records, levels)
        return levels

    return decode
