"""Var‖Ax‖² over draws of A, for each row of a ``(..., d)`` tensor. ``layer.variance`` checks arguments and calls these.

All are exact but the rotation's. They use only moments of x, so they are stable at any d.
"""

import math

from torch import Tensor


def _moments(x: Tensor) -> tuple[Tensor, Tensor]:
    """‖x‖⁴ and the sum of fourth powers."""
    squares = x * x
    return squares.sum(-1) ** 2, (squares * squares).sum(-1)


def gaussian(x: Tensor, m: int) -> Tensor:
    return 2 * _moments(x)[0] / m


def ternary(x: Tensor, m: int, density: float) -> Tensor:
    norm, fourth = _moments(x)
    return (2 * norm + (1 / density - 3) * fourth) / m


def sparse_jl(x: Tensor, m: int) -> Tensor:
    """The same for every s, and the same as for dense signs."""
    return ternary(x, m, 1.0)


def ksparse(x: Tensor, m: int, k: int) -> Tensor:
    (norm, fourth), d = _moments(x), x.shape[-1]
    return (d / k * fourth + 3 * (norm - fourth) * d * (k - 1) / (k * max(1, d - 1)) - norm) / m


def phd(x: Tensor, m: int) -> Tensor:
    padded = 1 << (x.shape[-1] - 1).bit_length()
    return sparse_jl(x, m) * (padded - m) / max(1, padded - 1)


def rotation(x: Tensor, m: int) -> Tensor:
    """An approximation: this is exact for a uniformly random rotation."""
    return gaussian(x, m) * (x.shape[-1] - m) / (x.shape[-1] + 2)


def _of_square(mean: Tensor, second: Tensor, third: Tensor, fourth: Tensor) -> Tensor:
    """Var(z²) from the mean and the central moments of z."""
    return fourth - second**2 + 4 * mean * third + 4 * mean**2 * second


def bernoulli(x: Tensor, m: int, p: float, center: bool = True) -> Tensor:
    (norm, fourth), w = _moments(x), p * (1 - p)
    mean = (0 if center else p) / math.sqrt(w) * x.sum(-1)
    third = (1 - 2 * p) / math.sqrt(w) * (x**3).sum(-1)
    return _of_square(mean, norm.sqrt(), third, 3 * norm + (1 / w - 6) * fourth) / m


def fixed(x: Tensor, m: int, c: int, center: bool = True) -> Tensor:
    d, deviations = x.shape[-1], x - x.mean(-1, keepdim=True)
    (norm, fourth), w = _moments(deviations), c * (d - c) / (d * (d - 1))
    pairs = (c - 1) * (d - c - 1) / ((d - 2) * (d - 3) * w) if d > 3 else 0
    mean = x.sum(-1) * (-1 / math.sqrt(d) if center else c / (d * math.sqrt(w)))
    third = (d - 2 * c) / max(1, d - 2) / math.sqrt(w) * (deviations**3).sum(-1)
    return _of_square(mean, norm.sqrt(), third, 3 * pairs * norm + (1 / w - 6 * pairs) * fourth) / m
