import json
import warnings

import numpy as np
import pytest
import scipy.sparse
import torch

import gpuproj
from gpuproj.planning.neighbors import smallest


def test_its_figures_match_a_direct_computation(tmp_path):
    x, layer = 5 * torch.randn(200, 96) + 1, gpuproj.make("gaussian", 96, 48, seed=0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = gpuproj.audit(layer, x)
    before, after = torch.pdist(x.double()), torch.pdist(layer(x.double()))
    errors = ((after / before) ** 2 - 1).abs()
    true, found = (torch.cdist(rows, rows).topk(11, largest=False).indices[:, 1:] for rows in (x, layer(x)))
    assert result.pairs == len(before)
    assert result.distortion["90%"].measured.value == pytest.approx(errors.quantile(0.9).item(), rel=1e-4)
    assert result.distance_mse.measured.value == pytest.approx((after - before).square().mean().item(), rel=1e-4)
    assert result.recall.value == pytest.approx(
        (true[:, :, None] == found[:, None]).any(2).double().mean().item(), abs=2e-3
    )
    assert result.mean_squared_distortion.theory.value == pytest.approx(2 / 48)
    for compared in (result.distortion["90%"], result.distance_mse, result.mean_squared_distortion):
        assert compared.measured.value == pytest.approx(compared.theory.value, rel=0.25)
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["recall"]["basis"] == "measured"
    result.plot(tmp_path / "audit.png")
    assert (tmp_path / "audit.png").read_bytes().startswith(b"\x89PNG")


def spiky():
    return scipy.sparse.random_array((400, 1000), density=0.004, format="csr", rng=np.random.default_rng(0))


@pytest.mark.parametrize(
    ("method", "params", "x", "message"),
    [
        ("very_sparse", {}, spiky, "too sparse for these spiky vectors"),
        ("ksparse", {"k": 4}, lambda: torch.randn(400, 1000), "inputs are never read"),
        ("bernoulli", {"center": False}, lambda: torch.rand(400, 1000), "center=True"),
    ],
)
def test_it_warns_about_a_bad_match(method, params, x, message):
    with pytest.warns(UserWarning, match=message):
        result = gpuproj.audit(gpuproj.make(method, 1000, 200, seed=0, **params), x())
    assert message in str(result)


def test_sparse_jl_suits_spiky_vectors_and_has_a_guarantee():
    result = gpuproj.audit(gpuproj.make("sparse_jl", 1000, 200, seed=0), spiky())
    assert not result.warnings
    assert result.dispersion["median"].value > 0.5
    assert result.distortion["99%"].measured.value < result.guarantee.value


def test_duplicates_ties_and_very_few_rows():
    layer, x = gpuproj.make("rotation", 16, 16, seed=0), torch.randn(20, 16).repeat(15, 1)
    result = gpuproj.audit(layer, x)
    assert (result.duplicate_pairs, result.recall.value) == (20 * 15 * 14 // 2, 1)
    assert result.distortion["max"].measured.value < 1e-5
    assert gpuproj.audit(layer, x[:2]).recall is None
    with pytest.raises(ValueError, match="15 wide but the layer takes 16"):
        gpuproj.audit(layer, x[:, 1:])


def test_the_quick_selection_is_topk():
    scores = torch.randn(50, 2000)
    assert torch.equal(smallest(scores, 10), scores.topk(10, largest=False).indices)
