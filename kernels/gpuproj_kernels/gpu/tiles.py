"""What the Triton kernels share: the rounded store, and sums that are split over programs."""

from collections.abc import Callable

import triton
import triton.language as tl
from torch import Tensor

from gpuproj_kernels.gpu.device import INTERPRETED, TEMPORARY_BYTES, Pointer, Tile, real_dtype

_TRUNCATES_BF16 = tl.constexpr(INTERPRETED)


@triton.jit
def store_rounded(target: Pointer, values: Tile, mask: Tile) -> None:
    """Store to nearest in the target's dtype. A GPU does that unasked; the interpreter truncates to bf16."""
    if _TRUNCATES_BF16 and target.dtype.element_ty == tl.bfloat16:
        bits = values.to(tl.uint32, bitcast=True)
        bits = tl.where(values == values, bits + 0x7FFF + ((bits >> 16) & 1), 0x7FC00000)
        values = (bits >> 16).to(tl.uint16).to(tl.bfloat16, bitcast=True)
    tl.store(target, values.to(target.dtype.element_ty), mask)


def rows_at_a_time(row_bytes: int) -> int:
    return max(1, TEMPORARY_BYTES // row_bytes)


def sum_shares(x: Tensor, outputs: int, shares: int, launch: Callable[[Tensor, Tensor], None]) -> Tensor:
    """Call ``launch(x, y)``, which writes ``y[share, row, output]``, and add the shares in a fixed order."""
    y = x.new_empty(len(x), outputs)
    if shares == 1:
        launch(x, y)
        return y
    real = real_dtype(x.dtype)
    step = rows_at_a_time(shares * outputs * real.itemsize)
    for source, target in zip(x.split(step), y.split(step), strict=True):
        partial = x.new_empty(shares, len(source), outputs, dtype=real)
        launch(source, partial)
        target.copy_(partial.sum(0))
    return y
