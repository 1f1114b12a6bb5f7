import itertools
import math

import numpy as np
import pytest
import scipy.linalg
import torch

import gpuproj
from gpuproj import theory

X = torch.tensor([3.0, -1, 4, 1, -5, 9])


@pytest.mark.parametrize(
    ("method", "params", "expected"),
    [
        ("gaussian", {}, 8844.5),
        ("achlioptas", {}, 8844.5),
        ("rademacher", {}, 5082),
        ("sparse_jl", {"s": 2}, 5082),
        ("ternary", {"density": 0.25}, 10725.75),
        ("ksparse", {"k": 2}, 5795.3),
        ("bernoulli", {"p": 0.25}, 7590.333333),
        ("fixed", {"c": 2}, 5581.328982),
        ("phd", {}, 2904),
    ],
)
def test_reference_values(method, params, expected):
    assert gpuproj.make(method, 6, 4, **params).variance(X).item() == pytest.approx(expected, rel=1e-9)


def all_rows(method, d, params):
    """Every row that the method can draw for m=1, with its probability."""
    if method == "ksparse":
        rows = [row for row in itertools.product((-1, 0, 1), repeat=d) if np.count_nonzero(row) == params["k"]]
        return np.array(rows) * math.sqrt(d / params["k"]), np.ones(len(rows))
    if method == "ternary":
        rows, p = np.array(list(itertools.product((-1, 0, 1), repeat=d))), params["density"]
        return rows / math.sqrt(p), np.where(rows, p / 2, 1 - p).prod(1)
    rows = np.array(list(itertools.product((0, 1), repeat=d)))
    if method == "bernoulli":
        p = params["p"]
        return (rows - p * params["center"]) / math.sqrt(p * (1 - p)), np.where(rows, p, 1 - p).prod(1)
    c = params["c"]
    shift = c / d * (1 + math.sqrt((d - c) / (c * (d - 1)))) * params["center"]
    return (rows - shift) / math.sqrt(c * (d - c) / (d * (d - 1))), (rows.sum(1) == c) * 1.0


@pytest.mark.parametrize("d", [2, 3, 4, 6])
def test_against_enumeration(d):
    x, cases = X[:d].double(), [("ternary", {"density": 0.2}), *(("ksparse", {"k": k}) for k in range(1, d + 1))]
    for center in (True, False):
        cases += [
            ("bernoulli", {"p": 0.3, "center": center}),
            *(("fixed", {"c": c, "center": center}) for c in range(1, d)),
        ]
    for method, params in cases:
        rows, weights = all_rows(method, d, params)
        squares = (rows @ x.numpy()) ** 2
        mean = np.average(squares, weights=weights)
        bias = 0 if params.get("center", True) else theory.uncentred_bias(x, p=params.get("p"), c=params.get("c"))
        assert mean == pytest.approx(float(x.square().sum() + bias))
        variance = gpuproj.make(method, d, 1, **params).variance(x).item()
        assert variance == pytest.approx(np.average((squares - mean) ** 2, weights=weights), abs=1e-9)


def test_phd_and_sparse_jl_against_enumeration():
    x = X[:3].double().numpy()
    signs = np.array(list(itertools.product((-1, 1), repeat=3)))
    mixed = (signs * x) @ scipy.linalg.hadamard(4)[:3]
    norms = [(mixed[:, rows] ** 2).mean(1) for rows in itertools.combinations(range(4), 2)]
    assert gpuproj.make("phd", 3, 2).variance(X[:3]).item() == pytest.approx(np.var(norms))
    columns = [column for column in itertools.product((-1, 0, 1), repeat=3) if np.count_nonzero(column) == 2]
    norms = [((x @ np.array(matrix)) ** 2).sum() / 2 for matrix in itertools.product(columns, repeat=3)]
    assert gpuproj.make("sparse_jl", 3, 3, s=2).variance(X[:3]).item() == pytest.approx(np.var(norms))


def test_stable_at_a_million_inputs():
    d = 10**6
    x = torch.stack([torch.ones(d), torch.ones(d) + 1e-3 * (-1) ** torch.arange(d)]).double()
    flat, ripple = gpuproj.make("fixed", d, 100, c=d // 2, device="meta").variance(x).tolist()
    assert flat == 0  # every row gives the same sum
    energy = float((x[1] - x[1].mean()).square().sum())
    assert ripple == pytest.approx((4 * d * energy + 2 * energy**2) / 100, rel=1e-6)


def test_shapes_and_half_input():
    assert gpuproj.make("gaussian", 6, 4).variance(torch.full((2, 3, 6), 2000.0).half()).tolist() == [[2.88e14] * 3] * 2
    assert gpuproj.make("gaussian", 6, 4).variance(torch.ones(0, 6)).shape == (0,)
