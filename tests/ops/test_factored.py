"""Hadamard transforms of widths that are no power of two."""

import hashlib

import numpy as np
import pytest
import scipy.linalg
import torch

import gpuproj
from gpuproj.ops import factors
from tests.ops.test_derivatives import assert_transforms_match
from tests.support import DTYPES, assert_close, device_for, every_backend, in_turn

OWN = torch.tensor([[1, 1, -1], [-1, 1, 1], [1, 1, 1]])


def paley(order):
    return np.frombuffer(factors.paley(order), np.int8).reshape(order, order).astype(float)


def matrix(d, factor=None):
    factor = paley(factors.order_of((d,), None)) if factor is None else factor.double().numpy()
    return torch.from_numpy(np.kron(factor, scipy.linalg.hadamard(d // len(factor))))


def test_paleys_matrices_are_hadamard_and_never_change():
    for order in factors.ORDERS:
        assert np.array_equal(paley(order) @ paley(order).T, order * np.eye(order))
        assert (np.abs(paley(order)) == 1).all()
    assert hashlib.sha256(b"".join(map(factors.paley, factors.ORDERS))).hexdigest()[:16] == "d0cb4a10f2a4f1fa"


@every_backend
@pytest.mark.parametrize(("d", "dtype"), in_turn([768, 12, 160, 3584], DTYPES), ids=str)
def test_both_directions(backend, d, dtype):
    x, upstream = torch.randn(2, 2, d).to(device_for(backend), dtype)
    with gpuproj.backend(backend):
        y = gpuproj.hadamard_transform(x.requires_grad_(), 0.125)
    assert_close(y, x.double().cpu() @ matrix(d).T / 8)
    assert_close(torch.autograd.grad(y, x, upstream)[0], upstream.double().cpu() @ matrix(d) / 8)


@every_backend
def test_a_factor_of_ones_own(backend):
    x = torch.randn(3, 48, device=device_for(backend))
    with gpuproj.backend(backend):
        assert_close(gpuproj.hadamard_transform(x, factor=OWN.numpy()), x.double().cpu() @ matrix(48, OWN).T)


@pytest.mark.parametrize("factor", [None, OWN], ids=["paley", "own"])
def test_derivatives_and_tracers(factor):
    class Transform(torch.nn.Module):
        def forward(self, x):
            return gpuproj.hadamard_transform(x, factor=factor)

    assert_transforms_match(Transform(), matrix(24, factor))
    torch.compiler.reset()
    x = torch.randn(3, 24, dtype=torch.float64, requires_grad=True)
    for traced in (
        torch.compile(Transform(), backend="aot_eager", fullgraph=True),
        torch.export.export(Transform(), (x,)).module(),
    ):
        assert torch.allclose(torch.autograd.grad(traced(x).sum(), x)[0], matrix(24, factor).sum(0))
    per_row = torch.compile(torch.func.vmap(Transform().forward), backend="aot_eager", fullgraph=True)
    assert_close(per_row(x), x @ matrix(24, factor).T)


@pytest.mark.parametrize(
    ("d", "factor", "message"),
    [(36, None, "12, 20 or 28"), (20, OWN, "order, 3,"), (24, OWN / 3**0.5, "only .1 and -1"), (24, OWN[:2], "square")],
)
def test_mistakes(d, factor, message):
    with pytest.raises(ValueError, match=message):
        gpuproj.hadamard_transform(torch.ones(d), factor=factor)
