"""The small factors of Hadamard matrices whose order is no power of two. Paley, *On Orthogonal Matrices*."""

import ctypes
import functools
import weakref
from typing import Any

import numpy as np
import torch

from gpuproj.checks.arguments import MAX_FEATURES
from gpuproj.dispatch.torch_internals import stamp

ORDERS = (12, 20, 28)
LARGEST_ORDER = 256  # of a user's factor: each value costs this many additions
_seen: "weakref.WeakKeyDictionary[Any, dict[Any, Any]]" = weakref.WeakKeyDictionary()  # by storage


def _conference(q: int) -> np.ndarray:
    """The quadratic character of ``j - i`` modulo the prime q, with a border of ones."""
    character = np.full(q, -1)
    character[np.arange(q) ** 2 % q], character[0] = 1, 0
    matrix = np.ones((q + 1, q + 1), np.int8)
    matrix[0, 0], matrix[1:, 0] = 0, character[-1]
    matrix[1:, 1:] = character[np.arange(q) - np.arange(q)[:, None]]
    return matrix


@functools.cache
def paley(order: int) -> bytes:
    """The first construction for 12 and 20, and the second for 28. Changing them would change users' results."""
    if order == 28:
        matrix = np.kron(_conference(13), [[1, 1], [1, -1]]) + np.kron(np.eye(14), [[1, -1], [-1, -1]])
    else:
        matrix = _conference(order - 1) + np.eye(order)
    return matrix.astype(np.int8).tobytes()


def order_of(shape: tuple[int, ...], factor: Any) -> int:
    """The order of the factor that the last axis needs, or 1. No value of ``factor`` is read."""
    size = shape[-1] if shape else 0
    if factor is not None and not (len(factor.shape) == 2 and 1 <= factor.shape[0] == factor.shape[1] <= LARGEST_ORDER):
        raise ValueError(
            f"factor must be a square matrix of order 1 to {LARGEST_ORDER}, got shape {tuple(factor.shape)}"
        )
    for order in (1, *ORDERS) if factor is None else (factor.shape[0],):
        if 1 <= size <= MAX_FEATURES and size % order == 0 and (size // order) & (size // order - 1) == 0:
            return order
    times = "1, 12, 20 or 28" if factor is None else f"the factor's order, {factor.shape[0]},"
    remedy = "pass a factor, pad it with zeros, or use the 'rotation' projection, which takes any width"
    raise ValueError(
        f"the last axis must be {times} times a power of two, up to 2**30, got shape {tuple(shape)}; {remedy}"
    )


def entries(factor: torch.Tensor) -> bytes:
    """As int8. A factor is read back again only once it has changed, since that waits for its card."""
    seen = _seen.setdefault(factor.untyped_storage(), {})
    extent = 1 + (len(factor) - 1) * sum(factor.stride())
    # On the CPU its bytes are compared too, since torch counts no write through NumPy.
    memory = ctypes.string_at(factor.data_ptr(), extent * factor.itemsize) if factor.is_cpu else None
    form, state = (factor.storage_offset(), factor.shape, factor.stride(), factor.dtype), (stamp([factor]), memory)
    if seen.get(form, (None,))[0] != state:
        values = factor.detach().cpu().float().numpy()
        if (np.abs(values) != 1).any():
            remedy = "for a normalised one, pass its signs, and the rest as scale"
            raise ValueError(f"factor must hold only +1 and -1; {remedy}")
        seen[form] = state, values.astype(np.int8).tobytes()
    return seen[form][1]
