"""A Hadamard transform with a small factor: transform each segment, then mix the segments."""

from functools import partial

import torch
from torch import Tensor

from gpuproj_kernels.reference.blocks import in_row_blocks
from gpuproj_kernels.reference.hadamard import transform
from gpuproj_kernels.structures import Factored, Product


def mixed(factor: Tensor, size: int, x: Tensor) -> Tensor:
    """``x @ kron(factor, H).T`` in standard ops, none of which TF32 affects."""
    segments = transform(x.reshape(-1, size), size).reshape(-1, len(factor), 1, size).unbind(1)
    terms = (segment * column[:, None] for segment, column in zip(segments, factor.to(x).unbind(1), strict=True))
    return sum(terms, x.new_zeros(())).flatten(1)


def prepare(matrix: Factored, dtype: torch.dtype) -> Product:
    return in_row_blocks(matrix, partial(mixed, torch.tensor(matrix.mixing.copy(), device=matrix.device), matrix.size))
