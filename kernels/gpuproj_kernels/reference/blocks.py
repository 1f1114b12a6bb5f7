"""Bounds the memory of a plain-torch product, and picks the dtype of its sums."""

import torch
from torch import Tensor

from gpuproj_kernels.structures import Matrix, Product

BLOCK_ELEMENTS = 1 << 21  # 16 MB of fp64 for each temporary, unless one row is larger


def sum_dtype(device: torch.device) -> torch.dtype:
    """fp64, which no TF32 setting affects and centering cannot exhaust, on devices that have it."""
    return torch.float64 if device.type in ("cpu", "cuda") else torch.float32


def in_row_blocks(matrix: Matrix, structure: Product) -> Product:
    """Complete ``structure``, which multiplies by S, with the scale and the centering."""
    step = max(1, BLOCK_ELEMENTS // max(matrix.inputs, matrix.outputs))

    def product(x: Tensor) -> Tensor:
        y = x.new_empty(len(x), matrix.outputs)
        for start in range(0, len(x), step):
            block = x[start : start + step].to(sum_dtype(x.device))
            y[start : start + step] = finish(matrix, block, structure(block))
        return y

    return product


def finish(matrix: Matrix, x: Tensor, sums: Tensor) -> Tensor:
    if matrix.shift:
        sums = sums - matrix.shift * x.sum(-1, keepdim=True)
    return matrix.scale * sums
