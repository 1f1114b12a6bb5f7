import itertools
import math

import pytest
import torch

import gpuproj
from gpuproj import theory


@pytest.mark.parametrize(
    ("k", "p0", "mu", "sigma", "expected"),
    [
        (1, 1 / 3, 1, 0, 0.6666666667),
        (2, 1 / 3, 1, 0, 0.6285393611),
        (3, 1 / 2, 1, 0, 0.5412658774),
        (30, 2 / 3, 1, 0, 0.4567866154),
        (1, 1 / 2, 1, 1 / 3, 0.6331081449),
        (2, 1 / 2, 1, 1 / 3, 0.6320982823),
        (10, 2 / 3, 1, 1 / 3, 0.5318603968),
        (5, 0.2, 2, 1, 1.6497346990),
    ],
)
def test_reference_values(k, p0, mu, sigma, expected):
    assert theory.mean_absolute_deviation(k, p0, mu, sigma) == pytest.approx(expected, rel=1e-9)


def test_against_enumeration():
    chances = {-1: 0.35, 0: 0.3, 1: 0.35}
    terms = (abs(sum(x)) * math.prod(chances[value] for value in x) for x in itertools.product(chances, repeat=6))
    assert theory.mean_absolute_deviation(6, 0.3) == pytest.approx(sum(terms) / math.sqrt(6))


@pytest.mark.parametrize("k", [1, 4])
def test_against_a_real_layer(k):
    n, d = 100_000, 16
    x = (torch.rand(n, d) > 0.6) * torch.randn(n, d).sign() * 2 + 0.3 * torch.randn(n, d)
    sizes = gpuproj.make("ksparse", d, 1, k=k, seed=0)(x).abs() / math.sqrt(d)
    assert abs(sizes.mean() - theory.mean_absolute_deviation(k, 0.6, 2, 0.3)) < 5 * sizes.std() / math.sqrt(n)
    squares = (sizes - sizes.mean()) ** 2
    assert abs(
        squares.mean() - theory.mean_absolute_deviation_variance(k, 0.6, 2, 0.3)
    ) < 5 * squares.std() / math.sqrt(n)


def test_the_limit_and_the_least_k():
    assert theory.mean_absolute_deviation(10**6, 0.5) == pytest.approx(
        theory.mean_absolute_deviation_limit(0.5), rel=2e-7
    )
    assert theory.mean_absolute_deviation_min_k(0.01, 0.5) == 13
    assert theory.mean_absolute_deviation_min_k(0.01, 1 - 2 / math.pi) > 2  # though g(1) is the limit exactly
    with pytest.raises(ValueError, match="at least 1e-06"):
        theory.mean_absolute_deviation_min_k(1e-9, 0.5)
