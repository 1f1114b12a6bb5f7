"""Bit matrix: unpack a few rows at a time and multiply."""

import torch
from torch import Tensor

from gpuproj_kernels.reference.blocks import BLOCK_ELEMENTS, in_row_blocks
from gpuproj_kernels.structures import BitMatrix, Product


def unpack(bits: Tensor, width: int, dtype: torch.dtype) -> Tensor:
    """``(planes, rows, bytes)`` to ``(rows, width)`` of 0 and ±1."""
    masks = torch.tensor([1, 2, 4, 8, 16, 32, 64, 128], dtype=torch.uint8, device=bits.device)
    planes = ((bits.unsqueeze(-1) & masks) == masks).flatten(-2)[..., :width].to(dtype)
    return planes[0] - planes[1] if len(planes) == 2 else planes[0]


def prepare(matrix: BitMatrix, dtype: torch.dtype) -> Product:
    bits = torch.from_numpy(matrix.bit_planes()).to(matrix.device)
    pieces = bits.split(max(1, BLOCK_ELEMENTS // matrix.inputs), dim=1)

    def multiply(x: Tensor) -> Tensor:
        return torch.cat([x @ unpack(piece, matrix.inputs, x.dtype).T for piece in pieces], dim=1)

    return in_row_blocks(matrix, multiply)


def traceable(matrix: BitMatrix, x: Tensor) -> Tensor:
    """``x @ S.T`` in standard ops."""
    entries = unpack(matrix.bits, matrix.width, x.dtype)
    return x @ (entries if matrix.transposed else entries.T)
