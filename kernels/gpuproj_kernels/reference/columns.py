"""Chosen columns of a matrix, written out."""

from collections.abc import Callable

import torch
from torch import Tensor

from gpuproj_kernels.reference import bits, dense, gather
from gpuproj_kernels.structures import BitMatrix, Dense, Hadamard, Matrix, SignedLists

Columns = Callable[[Tensor], Tensor]
"""Maps input positions ``(u,)`` to those columns of S, as ``(u, outputs)``."""


def columns_of(matrix: Matrix) -> Columns | None:
    """None if a column costs a whole product."""
    if isinstance(matrix, SignedLists):
        return _list_columns(matrix)
    if isinstance(matrix, BitMatrix):
        planes = torch.from_numpy(matrix.T.bit_planes()).to(matrix.device)
        return lambda which: bits.unpack(planes[:, which], matrix.outputs, torch.int8)
    if isinstance(matrix, Dense):
        return lambda which: dense.weight(matrix).T[which].contiguous()
    if isinstance(matrix, Hadamard) and matrix.rows is not None and matrix.signs is not None and not matrix.transposed:
        rows, signs = matrix.rows, matrix.signs
        return lambda which: _hadamard_entries(which.int(), rows) * signs[which, None]
    return None


def _list_columns(matrix: SignedLists) -> Columns:
    offsets, outputs, signs = gather.lists_by_output(matrix.T)

    def columns(which: Tensor) -> Tensor:
        lengths = offsets[which + 1] - offsets[which]
        owners = torch.repeat_interleave(lengths)
        places = torch.arange(len(owners), device=which.device) + (offsets[which + 1] - lengths.cumsum(0))[owners]
        table = signs.new_zeros(len(which), matrix.outputs)
        table[owners, outputs[places]] = signs[places]
        return table

    return columns


def _hadamard_entries(columns: Tensor, rows: Tensor) -> Tensor:
    """-1 to the power of the number of bits that a row's and a column's index share."""
    shared = columns[:, None] & rows
    for distance in (16, 8, 4, 2, 1):
        shared ^= shared >> distance
    return 1 - 2 * (shared & 1)
