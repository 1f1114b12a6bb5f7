"""Sparse batches: any layout becomes checked two-dimensional CSR, and is never made dense whole."""

import math
import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from gpuproj.checks.sparse import check_tensor
from gpuproj.dispatch import backends
from gpuproj.state.binding import lookup
from gpuproj_kernels import forks
from gpuproj_kernels.structures import Rotation

WIDE = 1 << 15


@forks.safe
def project(x: Tensor, recipe: str, buffers: Sequence[Tensor], adjoint: bool) -> Tensor:
    # The torch backend is made of differentiable ops, so it gives the gradient of the stored values.
    choice = backends.Choice("torch") if x.requires_grad and torch.is_grad_enabled() else backends.current()
    operator, rows = lookup(recipe, buffers), as_csr(x)
    if isinstance(operator.matrix, Rotation) and x.shape[-1] >= WIDE and 100 * len(rows.values()) < rows.numel():
        warnings.warn(
            "rotation works through every zero of these wide sparse rows; sparse_jl is far faster", stacklevel=2
        )
    y = operator.multiply_csr(rows, adjoint, choice)
    return y.reshape(*x.shape[:-1], y.shape[-1])


def csr(offsets: Tensor, columns: Tensor, values: Tensor, width: int) -> Tensor:
    """A CSR tensor, unchecked, and without torch's notice that the layout is in beta."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse (CSR tensor support|invariant checks)")
        return torch.sparse_csr_tensor(offsets, columns, values, (len(offsets) - 1, width), check_invariants=False)


def as_csr(x: Tensor) -> Tensor:
    check_tensor(x)
    if x.layout == torch.sparse_csr and x.dim() == 2:
        return x
    x = x.to_sparse_coo()
    if not x.requires_grad:  # it may claim to be coalesced without being so
        x = torch.sparse_coo_tensor(x._indices(), x._values(), x.shape, check_invariants=False)
    x = x.coalesce()
    *leading, columns = x.indices()
    rows = torch.zeros_like(columns)
    for indices, size in zip(leading, x.shape, strict=False):
        rows = rows * size + indices
    offsets = torch.searchsorted(rows, torch.arange(math.prod(x.shape[:-1]) + 1, device=x.device))
    return csr(offsets, columns, x.values(), x.shape[-1])
