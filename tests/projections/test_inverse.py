import pytest
import torch

import gpuproj
from gpuproj.ops import inverse
from tests.support import assert_close, build, every_variant


def pseudo_inverse(layer, y):
    return y.double() @ torch.linalg.pinv(layer.to_dense(torch.float64), rtol=1e-10).T


def assert_solves(layer, y):
    assert torch.allclose(layer.inverse(y), pseudo_inverse(layer, y), rtol=0, atol=1e-8)


@every_variant
@pytest.mark.parametrize(("d", "m"), [(45, 12), (30, 30), (20, 31)])
def test_it_is_the_pseudo_inverse(variant, d, m):
    layer = build(variant, d, min(m, d) if variant == "rotation" else m)
    y = torch.randn(2, 3, layer.out_features, dtype=torch.float64)
    assert_solves(layer, y)
    assert_close(layer.inverse(y.float()), pseudo_inverse(layer, y.float()))


@pytest.mark.parametrize("iterative", [False, True])
@pytest.mark.parametrize(
    ("method", "params"), [("ksparse", {"k": 1}), ("sparse_jl", {"s": 1}), ("ternary", {"density": 0.01})]
)
def test_rank_deficient_matrices(method, params, iterative, monkeypatch):
    if iterative:
        monkeypatch.setattr(inverse, "LARGEST_GRAM", 0)
    layer = gpuproj.make(method, 80, 60, seed=0, **params)
    assert torch.linalg.matrix_rank(layer.to_dense()) < 60
    assert_solves(layer, torch.cat([torch.randn(3, 60), torch.zeros(1, 60)]).double())


def test_a_large_matrix_is_never_formed():
    layer, y = gpuproj.make("very_sparse", 20_000, 5000, seed=0), torch.randn(4, 5000)
    assert_close(layer(layer.inverse(y)), y.double())


def test_slow_iteration_gives_way_to_the_gram_matrix(monkeypatch):
    monkeypatch.setattr(inverse, "ALWAYS_GRAM", 0)
    monkeypatch.setattr(inverse, "ITERATIONS_BEFORE_GRAM", 2)
    assert_solves(build("gaussian", 70, 64), torch.randn(1, 64, dtype=torch.float64))


def test_it_is_differentiable():
    y = torch.randn(2, 12, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(build("ksparse").inverse, y)
