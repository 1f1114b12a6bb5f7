"""Hadamard: flip signs, pad, transform by butterflies, keep rows."""

from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from gpuproj_kernels.reference.blocks import in_row_blocks
from gpuproj_kernels.structures import Hadamard, Product


def transform(x: Tensor, size: int) -> Tensor:
    """The unnormalised transform of ``(rows, size)``, in Sylvester's order."""
    for _ in range(size.bit_length() - 1):
        even, odd = x[:, 0::2], x[:, 1::2]
        x = torch.cat([even + odd, even - odd], dim=1)
    return x


def keep(x: Tensor, rows: Tensor | None) -> Tensor:
    return x if rows is None else x.index_select(1, rows.long())


def spread(y: Tensor, rows: Tensor | None, size: int) -> Tensor:
    """The transpose of ``keep``."""
    return y if rows is None else y.new_zeros(y.shape[0], size).scatter(1, rows.long().expand_as(y), y)


def traceable(matrix: Hadamard, x: Tensor) -> Tensor:
    """``x @ S.T`` in standard ops."""
    signs = 1 if matrix.signs is None else matrix.signs.to(x.dtype)
    if matrix.transposed:
        return transform(spread(x, matrix.rows, matrix.size), matrix.size)[:, : matrix.width] * signs
    return keep(transform(F.pad(x * signs, (0, matrix.size - matrix.width)), matrix.size), matrix.rows)


def prepare(matrix: Hadamard, dtype: torch.dtype) -> Product:
    return in_row_blocks(matrix, partial(traceable, matrix))
