"""Bounds the memory of a plain-torch product, and picks the dtype of its sums."""

import contextlib
import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpuproj_kernels.structures import Matrix, Product, host

BLOCK_ELEMENTS = 1 << 21  # 16 MB of fp64 for each temporary, unless one row is larger
RUN = 128  # terms added one after another in fp32: equal terms all round the same way


def sum_dtype(device: torch.device) -> torch.dtype:
    """fp64, which no TF32 setting affects and centering cannot exhaust, on devices that have it."""
    if device.type not in ("cpu", "cuda"):
        return torch.float32
    try:
        return torch.empty(0, dtype=torch.float64, device=device).dtype
    except (TypeError, RuntimeError):
        return torch.float32


def without_autocast(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    kind = device.type
    on = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
    return torch.autocast(kind, enabled=False) if on else contextlib.nullcontext()


def in_row_blocks(matrix: Matrix, structure: Product) -> Product:
    """Complete ``structure``, which multiplies by S, with the scale and the centering."""
    step = max(1, BLOCK_ELEMENTS // max(matrix.inputs, matrix.outputs))

    @functools.cache
    def row_sums() -> Tensor:
        counts = host(structure(torch.ones(1, matrix.inputs, dtype=torch.float32, device=matrix.device)))
        sums = matrix.scale * (counts.astype(np.float64) - matrix.shift * matrix.inputs)
        with torch.inference_mode(False):
            return torch.from_numpy(sums.astype(np.float32)).to(matrix.device)

    def multiply(block: Tensor) -> Tensor:
        if not matrix.shift or block.dtype == torch.float64:
            return finish(matrix, block, structure(block))
        mean = block.mean(1, keepdim=True)  # taken off first, or centering would cancel most of fp32's digits
        block = block - mean
        return finish(matrix, block, structure(block)) + mean * row_sums()

    def product(x: Tensor) -> Tensor:
        y, wide = x.new_empty(len(x), matrix.outputs), sum_dtype(x.device)
        with without_autocast(x.device):
            for start in range(0, len(x), step):
                y[start : start + step] = multiply(x[start : start + step].to(wide))
        return y

    return product


def finish(matrix: Matrix, x: Tensor, sums: Tensor) -> Tensor:
    if matrix.shift:
        sums = sums - matrix.shift * x.sum(-1, keepdim=True)
    return matrix.scale * sums
