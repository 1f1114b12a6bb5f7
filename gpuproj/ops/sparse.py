"""Sparse batches: any layout becomes checked two-dimensional CSR, and is never made dense whole."""

import math
import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from gpuproj.ops import backends
from gpuproj.ops.operators import lookup


def project(x: Tensor, recipe: str, buffers: Sequence[Tensor], adjoint: bool) -> Tensor:
    # The torch backend is made of differentiable ops, so it gives the gradient of the stored values.
    choice = backends.Choice("torch") if x.requires_grad and torch.is_grad_enabled() else backends.current()
    y = lookup(recipe, buffers).multiply_csr(as_csr(x), adjoint, choice)
    return y.reshape(*x.shape[:-1], y.shape[-1])


def csr(offsets: Tensor, columns: Tensor, values: Tensor, width: int) -> Tensor:
    """A CSR tensor, unchecked, and without torch's notice that the layout is in beta."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse (CSR tensor support|invariant checks)")
        return torch.sparse_csr_tensor(offsets, columns, values, (len(offsets) - 1, width), check_invariants=False)


def as_csr(x: Tensor) -> Tensor:
    """torch does not check a sparse tensor's indices unless asked, and kernels trust them."""
    if x.dense_dim():
        raise TypeError("sparse input with dense trailing axes is not supported; use x.to_dense() or x.to_sparse()")
    if x.layout == torch.sparse_csr and x.dim() == 2:
        offsets, columns = x.crow_indices(), x.col_indices()
        sound = len(offsets) == x.shape[0] + 1 and offsets[0] == 0 and offsets[-1] == len(columns) == len(x.values())
        if not sound or (offsets.diff() < 0).any():
            raise ValueError(f"the sparse input's row offsets must rise from 0 to its {len(columns)} nonzeros")
        _check_range(columns, x.shape[1])
        return x
    x = x.to_sparse_coo()
    for indices, size in zip(x._indices(), x.shape, strict=True):
        _check_range(indices, size)
    x = x.coalesce()
    *leading, columns = x.indices()
    rows = torch.zeros_like(columns)
    for indices, size in zip(leading, x.shape, strict=False):
        rows = rows * size + indices
    offsets = torch.searchsorted(rows, torch.arange(math.prod(x.shape[:-1]) + 1, device=x.device))
    return csr(offsets, columns, x.values(), x.shape[-1])


def _check_range(indices: Tensor, size: int) -> None:
    for index in map(int, indices.aminmax() if len(indices) else ()):
        if not 0 <= index < size:
            raise ValueError(f"the sparse input holds index {index}, out of range for an axis of {size}")
