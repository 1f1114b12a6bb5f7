"""How far one vector's squared norm can stray: two bounds for sparse JL, and an estimate for any method."""

import functools
import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from gpuproj.checks import arguments

MAX_ORDER = 64  # of the moments that the proven bound tries
MAX_DIM = 2**53  # the largest m that the bounds take or return
SMALLEST_PUBLISHED_DELTA = 1e-50  # its moment order, 116, is near where factorials leave fp64


def power(series: np.ndarray, exponent: int, multiply: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> np.ndarray:
    """By repeated squaring. All the series here have no negative term, so nothing cancels."""
    result = np.ones(1)
    for bit in format(exponent, "b"):
        result = multiply(result, result)
        if bit == "1":
            result = multiply(result, series)
    return result


def _truncated_power(series: np.ndarray, exponent: int) -> np.ndarray:
    return power(series, exponent, lambda a, b: np.convolve(a, b)[: len(series)])


@functools.cache
def _factorials(count: int) -> np.ndarray:
    return np.array([float(math.factorial(j)) for j in range(count)])


@functools.cache
def _groupings() -> np.ndarray:
    """a(j, b) / j!: a counts the splits of j pairs of slots into b even groups, with no pair inside one group."""
    orders = range(MAX_ORDER + 1)
    table = np.zeros((MAX_ORDER + 1, MAX_ORDER + 1))
    terms = [[math.comb(t, i) for i in range(t + 1)] for t in orders]
    for j in orders:
        differences = [sum(row) >> t for t, row in enumerate(terms[: j + 1])]  # F(j, t), an integer
        for b in range(j + 1):
            table[j, b] = differences[0] / (math.factorial(b) * math.factorial(j))
            differences = [after - before for before, after in pairwise(differences)]
        terms = [[term * ((t - 2 * i) ** 2 - t) for i, term in enumerate(row)] for t, row in enumerate(terms)]
    return table


def sparse_jl_moment_norms(m: int, s: int, v: float) -> np.ndarray:
    """For r = 2, 4, ..., 64, a bound on ``E[(‖Ax‖² - 1)^r] ^ (1/r)``. The proof is in docs/sparse-jl-bound.md."""
    p, orders = s / m, np.arange(MAX_ORDER + 1)
    unit = max(v * v, p * math.sqrt(m))  # measuring in this unit keeps high powers within fp64
    weights = ((p / unit) ** orders) * ((v * v / unit) ** orders)[np.maximum(orders[:, None] - orders, 0)]
    moments = _truncated_power((_groupings() * weights).sum(1), m) * _factorials(MAX_ORDER + 1)
    return moments[2::2] ** (1 / orders[2::2]) * unit / s


def _sparse_jl_arguments(m: Any, s: Any, v: Any) -> tuple[int, int, float]:
    m = arguments.integer("m", m, 1, MAX_DIM)
    return m, arguments.integer("s", s, 1, m, "at most m"), arguments.number("v", v, ends="(]")


def sparse_jl_epsilon(m: int, s: int, v: float, delta: float) -> float:
    """A guarantee: under sparse JL, ``abs(‖Ax‖² / ‖x‖² - 1)`` exceeds this with probability at most delta.

    ``v`` is any upper bound on ``max(abs(x)) / ‖x‖``; 1 covers every vector. The proof has had no outside review.

    >>> round(sparse_jl_epsilon(1000, 10, 0.05, 0.01), 4)
    0.142
    """
    norms = sparse_jl_moment_norms(*_sparse_jl_arguments(m, s, v))
    return float((norms * arguments.number("delta", delta) ** (-1 / np.arange(2, MAX_ORDER + 1, 2))).min())


def sparse_jl_epsilon_published(d: int, m: int, s: int, v: float, delta: float) -> float:
    """The bound as published. It is no guarantee: docs/sparse-jl-bound.md gives an input for which it fails.

    Skorski, Temperoni and Theobald, *Robust and Provable Guarantees for Sparse Random Embeddings*. ``v`` must be
    the vector's own ``max(abs(x)) / ‖x‖``, since this formula does not always grow with it.

    >>> round(sparse_jl_epsilon_published(10_000, 1000, 10, 0.05, 0.01), 4)
    0.769
    """
    from scipy.optimize import brentq

    d, (m, s, v) = arguments.integer("d", d, 2, MAX_DIM), _sparse_jl_arguments(m, s, v)
    if v * v * d < 1 - 1e-9:
        raise ValueError(f"v must be at least 1/sqrt(d) = {d**-0.5:.3g}, as for any vector, got {v}")
    delta = arguments.number("delta", delta, SMALLEST_PUBLISHED_DELTA, ends="[)")
    p, r = s / m, 2 * max(1, math.ceil(-math.log(delta) / 2))
    orders, factorials, unit = np.arange(0, r + 1, 2), _factorials(r + 1)[::2], max(v, math.sqrt(p))
    spike, rest = (
        np.where(orders, p * (a / unit) ** orders / factorials, 1) for a in (v, math.sqrt((1 - v * v) / (d - 1)))
    )
    moments = (np.convolve(spike, _truncated_power(rest, d - 1))[: len(orders)] * factorials)[1:]
    orders, log_goal = orders[1:], math.log(math.expm1(r / (2 * m)))
    logs = np.log([float(math.comb(r, j)) for j in orders]) + orders * math.log(4) + 2 * np.log(moments) - log_goal
    low = (logs / orders).max()  # where the largest term alone meets the goal
    root = brentq(lambda q: np.exp(logs - orders * q).sum() - 1, low - 1e-6, low + 1, xtol=1e-14)
    return math.exp(1 + root) * unit**2 / s


def chi_square_tail(variance: Any, eps: float) -> Any:
    """P(abs(z - 1) > eps) if z is a scaled chi-square of mean 1 and this variance. Exact for Gaussian entries."""
    from scipy.special import gammainc, gammaincc

    shape = 1 / np.maximum(variance, 1e-30)
    return gammaincc(shape, shape * (1 + eps)) + gammainc(shape, shape * max(0, 1 - eps))


def estimated_epsilon(variance: Any, delta: float) -> float:
    """An estimate, not a bound, of the distortion that a share delta of vectors exceed.

    ``variance`` holds ``layer.variance(x) / ‖x‖⁴`` for one vector or many. Squared norms are modelled as
    chi-squares, which is close for dense vectors but too hopeful where rare collisions of spikes dominate.

    >>> round(estimated_epsilon(2 / 1000, 0.05), 3)
    0.088
    """
    from scipy.optimize import brentq

    variance, delta = np.asarray(variance, np.float64), arguments.number("delta", delta)
    if not variance.size or not (np.isfinite(variance) & (variance >= 0)).all():
        raise ValueError("variance must hold finite numbers that are not negative")
    chebyshev = math.sqrt(variance.mean() / delta) + 1e-12
    return float(
        brentq(lambda eps: chi_square_tail(variance, eps).mean() - delta, 0, chebyshev, rtol=1e-6, maxiter=2000)
    )
