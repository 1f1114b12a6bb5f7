import itertools
import math

import numpy as np
import pytest
import scipy.stats
import torch

import gpuproj
from gpuproj import theory
from gpuproj.theory import tails


@pytest.mark.parametrize(
    ("d", "m", "s", "v", "delta", "published", "proven"),
    [
        (10**4, 1000, 10, 0.05, 0.25, 0.3437525200, 0.0833405431),
        (10**4, 1000, 10, 0.05, 0.01, 0.7689655267, 0.1420479438),
        (10**4, 1000, 1, 0.1, 0.01, 0.7690546270, 0.1540022705),
        (10**6, 10000, 100, 0.01, 1e-6, 0.3921168314, 0.0758396891),
        (10**5, 4096, 8, 0.3, 1e-3, 0.4503926845, 0.1118005631),
        (784, 256, 256, 0.2, 0.05, 1.175897043, 0.2312904359),
        (10**4, 2000, 32, 1, 1e-9, 1.797857774, 0.6775467272),
        (10**6, 700000, 1, 0.2, 4e-4, 0.0759344564, 0.0815797258),
    ],
)
def test_tail_reference_values(d, m, s, v, delta, published, proven):
    assert theory.sparse_jl_epsilon_published(d, m, s, v, delta) == pytest.approx(published, rel=1e-8)
    assert theory.sparse_jl_epsilon(m, s, v, delta) == pytest.approx(proven, rel=1e-8)


def test_the_counterexample_to_the_published_bound():
    m, delta = 700_000, 0.0004
    one_collision = math.comb(25, 2) * math.perm(m, 24) / m**25  # of 25 equal entries; it distorts by 2/25
    assert one_collision > delta
    assert (
        theory.sparse_jl_epsilon_published(10**6, m, 1, 0.2, delta)
        < 2 / 25
        <= theory.sparse_jl_epsilon(m, 1, 0.2, delta)
    )
    assert "no guarantee" in theory.sparse_jl_epsilon_published.__doc__


def partitions(items):
    if not items:
        yield []
        return
    for rest in partitions(items[1:]):
        yield [[items[0]], *rest]
        for i in range(len(rest)):
            yield [*rest[:i], [items[0], *rest[i]], *rest[i + 1 :]]


@pytest.mark.parametrize("j", [1, 2, 3, 4])
def test_the_proofs_counts_against_enumeration(j):
    counts = [0] * (j + 1)
    for groups in partitions(list(range(2 * j))):
        if all(len(group) % 2 == 0 and len({slot // 2 for slot in group}) == len(group) for group in groups):
            counts[len(groups)] += 1
    assert (tails._groupings()[j, : j + 1] * math.factorial(j)).tolist() == pytest.approx(counts)


@pytest.mark.parametrize(("m", "s"), [(1, 1), (2, 1), (2, 2), (3, 1), (3, 2), (4, 1), (4, 2)])
@pytest.mark.parametrize("x", [(1, 1), (1, 1, 1), (3, 2, 1), (1, 1, 1, 1), (9, 1, 1, 1)])
def test_the_proven_bound_against_enumeration(m, s, x):
    x = np.array(x) / np.linalg.norm(x)
    columns = np.array([column for column in itertools.product((-1, 0, 1), repeat=m) if np.count_nonzero(column) == s])
    images = np.zeros((1, m))
    for value in x:
        images = (images[:, None] + value * columns).reshape(-1, m)
    errors = np.abs((images**2).sum(1) / s - 1)
    exact = [np.mean(errors**r) ** (1 / r) for r in range(2, 65, 2)]
    assert (exact <= tails.sparse_jl_moment_norms(m, s, x.max())).all()
    for delta in (0.5, 0.1, 0.01):
        assert np.mean(errors > theory.sparse_jl_epsilon(m, s, x.max(), delta)) <= delta


def test_the_proven_bound_and_the_estimate_against_real_layers():
    x, m, s, seeds = torch.ones(64, dtype=torch.float64) / 8, 32, 4, 3000
    errors = np.array(
        [
            abs(gpuproj.make("sparse_jl", 64, m, s=s, seed=seed).to_dense().sum(1).square().sum() / 64 - 1)
            for seed in range(seeds)
        ]
    )
    quantile = np.quantile(errors, 0.95)
    assert quantile < theory.sparse_jl_epsilon(m, s, 1 / 8, 0.05) < 2 * quantile
    estimate = theory.estimated_epsilon(gpuproj.make("sparse_jl", 64, m, s=s).variance(x), 0.05)
    assert abs(np.mean(errors > estimate) - 0.05) < 5 * math.sqrt(0.05 * 0.95 / seeds)


def test_the_proven_bound_is_monotone_and_finite():
    by_v = [theory.sparse_jl_epsilon(1000, 4, v, 1e-4) for v in (1e-6, 1e-3, 0.05, 0.3, 1)]
    by_s = [theory.sparse_jl_epsilon(1000, s, 0.3, 1e-4) for s in (1000, 100, 10, 1)]
    assert by_v == sorted(by_v)
    assert by_s == sorted(by_s)
    assert 0 < theory.sparse_jl_epsilon(2**40, 1, 1e-6, 1e-300) < math.inf


@pytest.mark.filterwarnings("ignore:the bound asks")
@pytest.mark.parametrize(
    ("method", "params", "m", "published"),
    [
        ("gaussian", {}, 1524, None),
        ("dasgupta_gupta", {}, 1940, 1595),
        ("ternary", {"density": 0.5}, 1940, 1595),
        ("bernoulli", {"p": 0.5, "d": 80}, 6725, 5527),
        ("fixed", {"c": 10, "d": 100}, 103767, 85281),
        ("phd", {"d": 2**20}, 58562, None),
        ("phd", {"in_features": 768}, 1024, None),
    ],
)
def test_minimum_dimensions(method, params, m, published):
    assert theory.min_dim(1000, 0.2, 0.05, method, **params) == m
    assert published is None or theory.min_dim(1000, 0.2, 0.05, method, published=True, **params) == published


def test_the_least_values_are_least():
    each = 2 * 0.05 / (1000 * 999)
    tail = [scipy.stats.chi2.sf(1.2 * m, m) + scipy.stats.chi2.cdf(0.8 * m, m) for m in (1523, 1524)]
    assert tail[0] > each >= tail[1]
    m = theory.min_dim(1000, 0.2, 0.05, "sparse_jl", s=8, v=0.1)
    assert theory.sparse_jl_epsilon(m - 1, 8, 0.1, each) > 0.2 >= theory.sparse_jl_epsilon(m, 8, 0.1, each)
    s = theory.sparse_jl_min_sparsity(1000, 0.2, 0.05, m=4096)
    assert theory.sparse_jl_epsilon(4096, s - 1, 1, each) > 0.2 >= theory.sparse_jl_epsilon(4096, s, 1, each)


def test_a_bound_that_does_not_reduce_says_so():
    with pytest.warns(UserWarning, match="m=7895, which does not reduce d=768.*plan"):
        theory.min_dim(10_000, 0.1, 0.05, "dasgupta_gupta", d=768, published=True)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: theory.min_dim(1000, 0.2, 0.05, "bernoulli", p=0.5, d=768), "d <= 80"),
        (lambda: theory.min_dim(1000, 0.2, 0.05, "fixed", c=4, d=100), "5 <= c <= d/2"),
        (lambda: theory.min_dim(1000, 0.2, 0.05, "fixed", c=200, d=1000), "20 / c"),
        (lambda: theory.min_dim(1000, 0.2, 0.05, "ternary", density=0.1), "below 1/3"),
        (lambda: theory.min_dim(1000, 0.2, 0.05, "ksparse"), "no bound is proven"),
        (lambda: theory.min_dim(1000, 1.0, 0.05), "eps"),
        (lambda: theory.sparse_jl_min_sparsity(1000, 0.2, 0.05, m=100), "raise m"),
        (lambda: theory.sparse_jl_epsilon(10, 11, 0.5, 0.1), "at most m"),
        (lambda: theory.sparse_jl_epsilon_published(100, 10, 1, 0.01, 0.1), "1/sqrt"),
    ],
)
def test_outside_its_range_a_bound_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
