"""Rotation: the steps of ``structures.rotation_steps``, one torch expression each."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from gpuproj_kernels.reference import hadamard
from gpuproj_kernels.reference.blocks import in_row_blocks
from gpuproj_kernels.structures import FLIP, SWAP, TRANSFORM, Product, Rotation


def traceable(matrix: Rotation, x: Tensor, transform: Callable[[Tensor, int], Tensor] = hadamard.transform) -> Tensor:
    """``x @ S.T`` in standard ops, or around a faster unnormalised ``transform``."""
    if matrix.transposed:
        x = hadamard.spread(x, matrix.rows, matrix.width)
    size, pairs = matrix.head, matrix.width - matrix.head
    head, tail = x[:, :size], x[:, size:]
    for step, row in matrix.steps:
        if step == FLIP:
            head = head * matrix.signs[row].to(x.dtype)
        elif step == TRANSFORM:
            head = transform(head, size) * size**-0.5
        else:
            start, rest = head[:, :pairs], head[:, pairs:]
            if step == SWAP:
                start, tail = tail, start
            else:
                signs = matrix.signs[row, :pairs].to(x.dtype) * (-1 if matrix.transposed else 1)
                start, tail = (start + signs * tail) * 0.5**0.5, (tail - signs * start) * 0.5**0.5
            head = torch.cat([start, rest], dim=1)
    x = torch.cat([head, tail], dim=1) if pairs else head
    return x if matrix.transposed else hadamard.keep(x, matrix.rows)


def prepare(matrix: Rotation, dtype: torch.dtype) -> Product:
    return in_row_blocks(matrix, partial(traceable, matrix))
