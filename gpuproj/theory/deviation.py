"""The mean absolute value of a k-sparse row's output, against k.

From the anonymous paper *The Sparse Matrix-Based Random Projection: Exploring Optimal Sparsity for Classification*.
Each input is 0 with probability ``p0`` and otherwise ±``mu``, plus normal noise of deviation ``sigma``.
"""

import itertools
import math

import numpy as np

from gpuproj.checks import arguments
from gpuproj.theory.tails import power

MAX_K = 10**7
MAX_SCAN = 10**6  # of 1 / (tolerance * (1 - p0)), which the scan's length follows
NEGLIGIBLE = 1e-25


def _checked(p0: float, mu: float, sigma: float) -> tuple[float, float, float]:
    mu, sigma = (arguments.number(name, value, 0, math.inf, "[)") for name, value in (("mu", mu), ("sigma", sigma)))
    return arguments.number("p0", p0, ends="[]"), mu, sigma


def _step(p0: float) -> np.ndarray:
    return np.array([(1 - p0) / 2, p0, (1 - p0) / 2])


def _convolve(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Of two symmetric distributions, less the tails that fp64 cannot see."""
    weights = np.convolve(a, b)
    cut = int(np.argmax(weights > NEGLIGIBLE))
    return weights[cut : len(weights) - cut]


def _mean_absolute(weights: np.ndarray, k: int, mu: float, sigma: float) -> float:
    from scipy.special import erf

    sizes = np.abs(np.arange(len(weights)) - len(weights) // 2) * mu / math.sqrt(k)
    if sigma:
        z = sizes / (sigma * math.sqrt(2))
        sizes = sizes * erf(z) + sigma * math.sqrt(2 / math.pi) * np.exp(-z * z)
    return float(weights @ sizes / weights.sum())


def mean_absolute_deviation(k: int, p0: float, mu: float = 1.0, sigma: float = 0.0) -> float:
    """g(k): an output of ``ksparse`` has mean absolute value ``sqrt(d / m) * g(k)``.

    >>> round(mean_absolute_deviation(3, 0.5), 4)
    0.5413
    """
    k, (p0, mu, sigma) = arguments.integer("k", k, 1, MAX_K), _checked(p0, mu, sigma)
    return _mean_absolute(power(_step(p0), k, _convolve), k, mu, sigma)


def mean_absolute_deviation_variance(k: int, p0: float, mu: float = 1.0, sigma: float = 0.0) -> float:
    """The variance of that absolute value, in units of d / m."""
    mean = mean_absolute_deviation(k, p0, mu, sigma)
    return max(0.0, sigma**2 + (1 - p0) * mu**2 - mean**2)


def mean_absolute_deviation_limit(p0: float, mu: float = 1.0, sigma: float = 0.0) -> float:
    """What g(k) tends to, which is also the value for Gaussian rows."""
    p0, mu, sigma = _checked(p0, mu, sigma)
    return math.sqrt(2 * (sigma**2 + (1 - p0) * mu**2) / math.pi)


def mean_absolute_deviation_min_k(tolerance: float, p0: float, mu: float = 1.0, sigma: float = 0.0) -> int:
    """The least k from which g stays within a relative ``tolerance`` of its limit.

    g can cross its limit early, so the scan goes on to 2k + 64. The gap shrinks like 1/k by then.

    >>> mean_absolute_deviation_min_k(0.01, 0.5)
    13
    """
    tolerance, limit = arguments.number("tolerance", tolerance), mean_absolute_deviation_limit(p0, mu, sigma)
    if p0 < 1 and tolerance * (1 - p0) * MAX_SCAN < 1:
        raise ValueError(f"tolerance * (1 - p0) must be at least {1 / MAX_SCAN:g}, got {tolerance * (1 - p0):g}")
    weights, least = np.ones(1), 1
    for k in itertools.count(1):
        weights = _convolve(weights, _step(p0))
        if abs(_mean_absolute(weights, k, mu, sigma) - limit) > tolerance * limit:
            least = k + 1
        if k >= 2 * least + 64:
            break
    return least
