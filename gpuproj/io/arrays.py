"""NumPy and SciPy data as torch tensors, without a copy where the layout allows."""

import sys
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpuproj.checks.sparse import check_scipy
from gpuproj.checks.tensors import as_tensor as share
from gpuproj.ops.sparse import csr

Rows = Any
"""A two-dimensional tensor, NumPy array or SciPy CSR matrix."""


def is_scipy_sparse(x: Any) -> bool:
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(x)


def checked(x: Any) -> Any:
    """x itself, which is safe to convert if it is a SciPy sparse matrix."""
    if is_scipy_sparse(x):
        check_scipy(x)
    return x


def float_dtype(dtype: np.dtype) -> np.dtype:
    """The native float type that numbers of ``dtype`` are projected in. Integers and booleans take fp32."""
    if dtype.kind not in "biuf":
        raise TypeError(f"the values must be real numbers, got the dtype {dtype}")
    return np.dtype(f"f{min(dtype.itemsize, 8)}" if dtype.kind == "f" else np.float32)


def as_tensor(x: Rows) -> Tensor:
    """A float tensor that is only to be read: it may share read-only memory."""
    if isinstance(x, Tensor):
        return x
    if is_scipy_sparse(x):
        x = checked(x).tocsr()
        used = slice(x.indptr[-1])
        indices = x.indices[used].astype(x.indptr.dtype, copy=False)
        return csr(share(x.indptr), share(indices), as_tensor(x.data[used]), x.shape[1])
    array = np.asarray(x)
    with np.errstate(over="ignore"):  # long doubles past fp64 become infinities, which callers report
        return share(array.astype(float_dtype(array.dtype), copy=False))


def as_double(x: Rows) -> Any:
    """As a NumPy array or SciPy matrix of fp64."""
    return x.detach().cpu().double().numpy() if isinstance(x, Tensor) else x.astype(np.float64)


def squared_norms(x: Any) -> np.ndarray:
    """Of the rows of a NumPy array or SciPy matrix."""
    return np.asarray(x.multiply(x).sum(1)).ravel() if is_scipy_sparse(x) else np.einsum("ij,ij->i", x, x)


def first_not_finite(x: Rows) -> int | None:
    """The first row that holds NaN or infinity."""
    if is_scipy_sparse(x):
        rows = np.searchsorted(x.indptr, np.flatnonzero(~np.isfinite(x.data)), side="right") - 1
    else:
        rows = np.flatnonzero(~torch.isfinite(as_tensor(x)).all(1).cpu().numpy())
    return int(rows[0]) if len(rows) else None
