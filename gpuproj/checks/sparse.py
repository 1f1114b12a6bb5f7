"""Sparse input is checked before anything reads through its indices. torch and SciPy do that only when asked."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

Finding = tuple[Any, str]
"""Whether something is wrong, perhaps still on a GPU, and what."""


def _compressed(offsets: Any, indices: Any, stored: int, lines: int, size: int, spare: bool = False) -> list[Finding]:
    """Neighbours are compared, since the difference of int32 offsets can wrap. SciPy allows ``spare`` room."""
    problem = f"its offsets must be {lines + 1} numbers that rise from 0 to its {stored} nonzeros"
    if offsets.shape[-1:] != (lines + 1,) or indices.shape != (*offsets.shape[:-1], stored):
        return [(True, problem)]
    last = offsets[..., -1] > stored if spare else offsets[..., -1] != stored
    wrong = (offsets[..., 0] != 0).any() | last.any() | (offsets[..., 1:] < offsets[..., :-1]).any()
    return [(wrong, problem), _in_range(indices[: offsets[-1]] if spare else indices, size)]


def _in_range(indices: Any, size: int) -> Finding:
    empty = not math.prod(indices.shape)
    return not empty and (indices.min() < 0) | (
        indices.max() > size - 1
    ), f"it holds an index out of range for an axis of {size}"


def _raise_first(findings: list[Finding]) -> None:
    for wrong, problem in findings:
        if wrong:
            raise ValueError(f"the sparse input is damaged: {problem}")


def check_tensor(x: Tensor) -> None:
    """Any sparse layout, batched or not."""
    if x.dense_dim():
        raise TypeError("sparse input with dense trailing axes is not supported; use x.to_dense() or x.to_sparse()")
    x = x.detach()
    if x.layout == torch.sparse_coo:
        indices = x._indices()  # the public method asks for coalesced input, and coalescing reads through them
        uneven = indices.shape != (x.dim(), len(x._values())), "its indices and values differ in number"
        return _raise_first([uneven, *map(_in_range, indices, x.shape)])
    by_rows, batch, values = x.layout in (torch.sparse_csr, torch.sparse_bsr), x.shape[:-2], x.values()
    offsets, indices = (x.crow_indices(), x.col_indices()) if by_rows else (x.ccol_indices(), x.row_indices())
    block = values.shape[len(batch) + 1 :] or (1, 1)
    if not offsets.shape[:-1] == values.shape[: len(batch)] == batch or any(
        n % b for n, b in zip(x.shape[-2:], block, strict=True)
    ):
        raise ValueError(f"the sparse input's offsets and values do not fit its shape, {tuple(x.shape)}")
    sides = [n // b for n, b in zip(x.shape[-2:], block, strict=True)]
    lines, size = sides if by_rows else sides[::-1]
    _raise_first(_compressed(offsets, indices, values.shape[len(batch)], lines, size))


def check_scipy(x: Any) -> None:
    """The formats that hold arrays of indices."""
    if x.format == "coo":
        uneven = any(len(axis) != len(x.data) for axis in x.coords), "its indices and values differ in number"
        _raise_first([uneven, *map(_in_range, x.coords, x.shape)])
    elif x.format in ("csr", "csc", "bsr"):
        sides = np.array((1, *x.shape)[-2:]) // getattr(x, "blocksize", 1)
        lines, size = sides[:: -1 if x.format == "csc" else 1].tolist()
        _raise_first(_compressed(x.indptr, x.indices, len(x.data), lines, size, spare=True))
