"""Bounds the memory of a plain-torch product, and picks the dtype of its sums."""

import contextlib
from typing import Any

import torch
from torch import Tensor

from gpuproj_kernels.structures import Matrix, Product

BLOCK_ELEMENTS = 1 << 21  # 16 MB of fp64 for each temporary, unless one row is larger


def sum_dtype(device: torch.device) -> torch.dtype:
    """fp64, which no TF32 setting affects and centering cannot exhaust, on devices that have it."""
    return torch.float64 if device.type in ("cpu", "cuda") else torch.float32


def without_autocast(x: Tensor) -> contextlib.AbstractContextManager[Any]:
    kind = x.device.type
    on = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
    return torch.autocast(kind, enabled=False) if on else contextlib.nullcontext()


def in_row_blocks(matrix: Matrix, structure: Product) -> Product:
    """Complete ``structure``, which multiplies by S, with the scale and the centering."""
    step = max(1, BLOCK_ELEMENTS // max(matrix.inputs, matrix.outputs))

    def product(x: Tensor) -> Tensor:
        y = x.new_empty(len(x), matrix.outputs)
        for start in range(0, len(x), step):
            block = x[start : start + step].to(sum_dtype(x.device))
            with without_autocast(x):
                y[start : start + step] = finish(matrix, block, structure(block))
        return y

    return product


def finish(matrix: Matrix, x: Tensor, sums: Tensor) -> Tensor:
    if matrix.shift:
        sums = sums - matrix.shift * x.sum(-1, keepdim=True)
    return matrix.scale * sums
