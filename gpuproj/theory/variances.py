"""Var‖Ax‖² over draws of A, for each row. ``layer.variance`` calls these. All are exact but the rotation's."""

import math
from typing import Any

import torch
from torch import Tensor

from gpuproj.checks import arguments
from gpuproj.theory.moments import Moments


def gaussian(x: Moments, m: int) -> Tensor:
    return 2 * x.squares**2 / m


def ternary(x: Moments, m: int, density: float) -> Tensor:
    return gaussian(x, m) + (1 / density - 3) * x.fourth_powers / m


def sparse_jl(x: Moments, m: int) -> Tensor:
    """The same for every s, and the same as for dense signs."""
    return ternary(x, m, 1.0)


def ksparse(x: Moments, m: int, k: int) -> Tensor:
    d, norm, fourth = x.d, x.squares**2, x.fourth_powers
    return (d / k * fourth + 3 * (norm - fourth) * d * (k - 1) / (k * max(1, d - 1)) - norm) / m


def phd(x: Moments, m: int) -> Tensor:
    padded = 1 << (x.d - 1).bit_length()
    return sparse_jl(x, m) * (padded - m) / max(1, padded - 1)


def rotation(x: Moments, m: int) -> Tensor:
    """An approximation: this is exact for a uniformly random rotation."""
    return gaussian(x, m) * (x.d - m) / (x.d + 2)


def _of_square(mean: Tensor, second: Tensor, third: Tensor, fourth: Tensor) -> Tensor:
    """Var(z²) from the mean and the central moments of z."""
    return fourth - second**2 + 4 * mean * third + 4 * mean**2 * second


def bernoulli(x: Moments, m: int, p: float, center: bool = True) -> Tensor:
    w = p * (1 - p)
    mean, third = (0 if center else p) / math.sqrt(w) * x.total, (1 - 2 * p) / math.sqrt(w) * x.cubes
    return _of_square(mean, x.squares, third, 3 * x.squares**2 + (1 / w - 6) * x.fourth_powers) / m


def fixed(x: Moments, m: int, c: int, center: bool = True) -> Tensor:
    d = x.d
    w = c * (d - c) / (d * (d - 1))
    pairs = (c - 1) * (d - c - 1) / ((d - 2) * (d - 3) * w) if d > 3 else 0
    mean = x.total * (-1 / math.sqrt(d) if center else c / (d * math.sqrt(w)))
    third = (d - 2 * c) / max(1, d - 2) / math.sqrt(w) * x.third
    return _of_square(mean, x.second, third, 3 * pairs * x.second**2 + (1 / w - 6 * pairs) * x.fourth) / m


def bias_factor(d: int, p: float | None = None, c: int | None = None) -> float:
    if (p is None) == (c is None):
        raise TypeError("give p for bernoulli rows or c for fixed rows, but not both")
    if p is not None:
        return arguments.number("p", p) / (1 - p)
    c = arguments.integer("c", c, 1, d - 1)
    return (c - 1) / (d - c)


def uncentred_bias(x: Any, *, p: float | None = None, c: int | None = None) -> Tensor:
    """E‖Ax‖² - ‖x‖² for each row, under ``bernoulli`` (give p) or ``fixed`` (give c) with ``center=False``.

    >>> uncentred_bias([1.0, 2.0, 3.0], p=0.5)
    tensor(36., dtype=torch.float64)
    """
    rows = torch.as_tensor(x, dtype=torch.float64)
    return bias_factor(rows.shape[-1], p, c) * rows.sum(-1) ** 2
