"""Bit matrix: unpack a few rows at a time and multiply."""

import torch
import torch.nn.functional as F
from torch import Tensor

from gpuproj_kernels.reference.blocks import BLOCK_ELEMENTS, RUN, in_row_blocks
from gpuproj_kernels.structures import BitMatrix, Product


def unpack(bits: Tensor, width: int, dtype: torch.dtype) -> Tensor:
    """``(planes, rows, bytes)`` to ``(rows, width)`` of 0 and ±1."""
    masks = (2 ** torch.arange(8, device=bits.device)).to(torch.uint8)  # made there: a copy from the host would wait
    planes = ((bits.unsqueeze(-1) & masks) == masks).flatten(-2)[..., :width].to(dtype)
    return planes[0] - planes[1] if len(planes) == 2 else planes[0]


def _linear(x: Tensor, entries: Tensor) -> Tensor:
    if x.dtype == torch.float64:
        return x @ entries.T
    x, entries = (F.pad(t, (0, -t.shape[1] % RUN)).unflatten(1, (-1, RUN)) for t in (x, entries))
    return torch.einsum("nrk,mrk->nmr", x, entries).contiguous().sum(2)


def prepare(matrix: BitMatrix, dtype: torch.dtype) -> Product:
    bits = torch.from_numpy(matrix.bit_planes()).to(matrix.device)
    pieces = bits.split(max(1, BLOCK_ELEMENTS // matrix.inputs), dim=1)

    def multiply(x: Tensor) -> Tensor:
        return torch.cat([_linear(x, unpack(piece, matrix.inputs, x.dtype)) for piece in pieces], dim=1)

    return in_row_blocks(matrix, multiply)


def traceable(matrix: BitMatrix, x: Tensor) -> Tensor:
    """``x @ S.T`` in standard ops."""
    entries = unpack(matrix.bits, matrix.width, x.dtype)
    return x @ (entries if matrix.transposed else entries.T)
