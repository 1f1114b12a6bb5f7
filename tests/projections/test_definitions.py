"""The matrices are what the documentation says, and are drawn from the right distributions.

Statistical tolerances are 5 standard errors, or a p-value of 1e-6.
"""

import itertools
import math

import numpy as np
import pytest
import scipy.linalg
import scipy.stats
import torch

import gpuproj
from gpuproj.projections.sampling import Stream, _log
from tests.support import VARIANTS, build, sweep


def dense(method, d, m, **params):
    return gpuproj.make(method, d, m, seed=3, **params).to_dense(torch.float64).numpy()


def assert_binomial(successes, trials, p):
    assert abs(successes - trials * p) <= 5 * math.sqrt(trials * p * (1 - p))


def assert_independent(present, p):
    """Entries have probability p, alone and with their neighbour along either axis, and in every column."""
    assert_binomial(present.sum(), present.size, p)
    for pairs in (present[:, ::2] & present[:, 1::2], present[::2] & present[1::2]):
        assert_binomial(pairs.sum(), pairs.size, p * p)
    scores = (present.sum(0) - len(present) * p) ** 2 / (len(present) * p * (1 - p))
    assert 1e-6 < scipy.stats.chi2.sf(scores.sum(), len(scores)) < 1 - 1e-6


@pytest.mark.parametrize(("k", "n"), [(2, 5), (4, 6), (2, 17), (3, 25)])
def test_every_subset_is_equally_likely(k, n):
    subsets = Stream(0, "test").subsets(40 * math.comb(n, k), k, n)
    found, counts = np.unique(subsets, axis=0, return_counts=True)
    assert found.tolist() == [list(subset) for subset in itertools.combinations(range(n), k)]
    assert scipy.stats.chisquare(counts).pvalue > 1e-6


@pytest.mark.parametrize("density", [0.01, 0.06, 1 / 3, 0.9])
def test_ternary(density):
    a = dense("ternary", 300, 2000, density=density) * math.sqrt(2000 * density)
    assert np.allclose(np.abs(a[a != 0]), 1)
    assert_independent(a != 0, density)
    assert_binomial((a > 0).sum(), (a != 0).sum(), 0.5)


def test_named_densities():
    densities = [gpuproj.make(name, 400, 4).density for name in ("achlioptas", "very_sparse", "rademacher")]
    assert densities == [1 / 3, 1 / 20, 1]
    a = dense("rademacher", 300, 400) * 20
    assert np.allclose(np.abs(a), 1)
    assert_independent(a > 0, 0.5)


@pytest.mark.parametrize("p", [0.02, 0.3, 0.5, 0.95])
def test_bernoulli(p):
    b = dense("bernoulli", 300, 2000, p=p) * math.sqrt(2000 * p * (1 - p)) + p
    assert np.allclose(b, b > 0.5)
    assert_independent(b > 0.5, p)
    assert np.allclose(dense("bernoulli", 300, 2000, p=p, center=False) * math.sqrt(2000 * p * (1 - p)), b)


@pytest.mark.parametrize("c", [3, 30, 99])
def test_fixed(c):
    d, m = 100, 3000
    w, q = c * (d - c) / (d * (d - 1)), (1 + math.sqrt((d - c) / (c * (d - 1)))) / d
    b = dense("fixed", d, m, c=c) * math.sqrt(m * w) + c * q
    assert np.allclose(b, b > 0.5)
    assert ((b > 0.5).sum(1) == c).all()
    for count in (b > 0.5).sum(0):
        assert_binomial(count, m, c / d)


def test_ksparse_and_sparse_jl():
    rows, columns = (
        dense("ksparse", 100, 3000, k=7) * math.sqrt(3000 * 7 / 100),
        dense("sparse_jl", 3000, 100, s=7).T * 7**0.5,
    )
    for a in (rows, columns):
        assert ((a != 0).sum(1) == 7).all()
        assert np.allclose(np.abs(a[a != 0]), 1)
        assert_binomial((a > 0).sum(), 7 * 3000, 0.5)
        assert scipy.stats.chisquare((a != 0).sum(0)).pvalue > 1e-6


def test_phd():
    layer = gpuproj.make("phd", 3000, 1000, seed=3)
    rows, signs = layer.rows.numpy(), layer.signs.numpy()
    assert np.allclose(layer.to_dense(), scipy.linalg.hadamard(4096, np.int8)[rows, :3000] * signs / math.sqrt(1000))
    assert len(set(rows)) == 1000
    assert_binomial((signs > 0).sum(), 3000, 0.5)
    assert scipy.stats.kstest(rows / 4096, "uniform").pvalue > 1e-6


def test_gaussian():
    a = dense("gaussian", 1000, 400) * 20
    assert scipy.stats.kstest(a.ravel(), "norm").pvalue > 1e-6
    assert_binomial((np.abs(a) > 3).sum(), a.size, 2 * scipy.stats.norm.sf(3))
    assert_independent(a > 0, 0.5)


def test_the_portable_logarithm():
    x = np.exp(np.linspace(-40, 0, 1001))
    assert np.abs(_log(x) - np.log(x)).max() < 1e-14


def test_defaults():
    assert [gpuproj.make("ksparse", d, m).k for d, m in [(10, 4), (4096, 4096), (4096, 500)]] == [10, 16, 66]
    assert [gpuproj.make("fixed", d, m).c for d, m in [(10, 4), (4096, 500)]] == [5, 66]
    assert [gpuproj.make("sparse_jl", 50, m).s for m in (3, 30)] == [3, 8]


@pytest.mark.parametrize("variant", sweep(VARIANTS, "fixed", "sparse_jl", "phd"))
def test_mean_and_variance_of_squared_norms_over_seeds(variant):
    d, m, seeds = 24, 8, 1200
    x = torch.stack([torch.randn(d), torch.rand(d), torch.eye(d)[0] + torch.eye(d)[-1]]).double()
    x /= x.norm(dim=1, keepdim=True)
    norms = torch.stack([build(variant, d, m, seed)(x).square().sum(1) for seed in range(seeds)])
    layer = build(variant, d, m)
    params, mean = dict(layer.params), 1
    if not params.pop("center", True):
        mean += gpuproj.theory.uncentred_bias(x, **params)
    assert ((norms.mean(0) - mean).abs() <= 5 * norms.std(0) / seeds**0.5).all()
    squares = (norms - mean) ** 2
    assert ((squares.mean(0) - layer.variance(x)).abs() <= 5 * squares.std(0) / seeds**0.5).all()
