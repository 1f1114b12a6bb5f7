import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch

import gpuproj


def embeddings(n, d=128, seed=0):
    """Clusters with a decaying spectrum and an offset. The same distribution for every seed."""
    centres, random = np.random.default_rng(99).normal(size=(200, d)), np.random.default_rng(seed)
    return torch.tensor(
        3 + (centres[random.integers(200, size=n)] + random.normal(size=(n, d))) * np.arange(3, d + 3) ** -0.5
    ).float()


def coverage(layer, x, eps):
    return float((((torch.pdist(layer(x)) / torch.pdist(x)) ** 2 - 1).abs() <= eps).double().mean())


def recall(layer, x, k=10):
    before, after = (
        torch.cdist(rows[:500], rows).topk(k + 1, largest=False).indices[:, 1:] for rows in (x - 3, layer(x - 3))
    )
    return float((before[:, :, None] == after[:, None]).any(2).double().mean())


@pytest.mark.parametrize(
    ("target", "met"),
    [
        ({"eps": 0.35}, lambda layer, seed: coverage(layer, embeddings(400, seed=seed), 0.35) >= 0.99),
        ({"eps": 0.3, "coverage": 0.9}, lambda layer, seed: coverage(layer, embeddings(400, seed=seed), 0.3) >= 0.9),
        ({"recall": 0.6}, lambda layer, seed: recall(layer, embeddings(3000, seed=seed)) >= 0.6),
    ],
)
def test_fresh_seeds_and_rows_meet_the_target_and_a_fifth_fewer_dimensions_do_not(target, met):
    best = gpuproj.plan(embeddings(3000), **target)
    assert best.reduces
    assert sum(met(best.make(seed), seed) for seed in range(1, 31)) >= 27
    smaller = (
        gpuproj.make(best.method, 128, int(best.out_features / 1.25), seed=seed, **best.params) for seed in range(1, 31)
    )
    assert sum(met(layer, layer.seed) for layer in smaller) < 27


def test_every_figure_says_how_it_is_known():
    best = gpuproj.plan(embeddings(600), eps=0.5)
    report = json.loads(json.dumps(best.to_dict(), allow_nan=False))
    assert (report["method"], report["out_features"]) == (best.method, best.out_features)
    assert [report[name]["basis"] for name in ("width", "achieved", "guarantee")] == ["measured", "measured", "proven"]
    for other in best.runners_up:
        assert (other.width.basis, other.rows_per_second.basis) == ("estimated", "measured")
        assert other.memory_bytes.value == sum(buffer.nbytes for buffer in other.make(0).buffers())
        assert other.method in str(best)
    assert len(best.runners_up) >= 4


def test_it_offers_what_the_classic_bound_cannot():
    best = gpuproj.plan(torch.randn(10_000, 768), eps=0.1)
    assert best.out_features < 560
    assert "does not reduce d=768" in str(best)
    assert "7,895" in str(best)


@pytest.mark.parametrize("target", [{"eps": 0.01}, {"recall": 1.0}])
def test_an_unreachable_target(target):
    best = gpuproj.plan(embeddings(500, 32), **target)
    assert (best.reduces, best.method, best.out_features) == (False, "rotation", 32)
    assert "No m below d=32" in str(best)


def test_other_containers_scales_and_duplicates():
    x = embeddings(1000)
    expected = gpuproj.plan(x, eps=0.4).out_features
    padded = torch.cat([x, x[:200], torch.zeros(200, 128)])
    for data in (
        x.numpy(),
        pd.DataFrame(x),
        x.double() * 1e150 + 1e156,
        x.bfloat16(),
        x.to_sparse(),
        scipy.sparse.coo_matrix(x),
        padded,
    ):
        assert gpuproj.plan(data, eps=0.4).out_features == pytest.approx(expected, rel=0.12)
    assert gpuproj.plan(padded, recall=0.5).reduces


def test_memory_is_bounded_on_millions_of_rows():
    x = np.lib.stride_tricks.sliding_window_view(np.random.default_rng(0).normal(size=5_000_063).astype("f4"), 64)
    tracemalloc.start()
    best, peak = gpuproj.plan(x, eps=0.5), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert best.reduces
    assert peak < x.size * 4 / 5


@pytest.mark.parametrize(
    ("x", "target", "message"),
    [
        (torch.randn(10, 64), {}, "too few rows.*at least 50, got 10"),
        (torch.randn(1, 64), {}, "at least 2 rows"),
        (torch.randn(40, 64), {"recall": 0.5, "neighbors": 30}, "too few rows"),
        (torch.ones(100, 64), {}, "all the same"),
        (torch.randn(100, 64).index_fill(0, torch.tensor(7), torch.nan), {}, "row 7 .* NaN"),
        (torch.randn(64), {}, "shape"),
        (torch.randn(100, 64), {"eps": 0.1, "recall": 0.5}, "not both"),
        (torch.randn(100, 64), {"coverage": 1.0}, "min_dim"),
    ],
)
def test_bad_data_and_targets(x, target, message):
    with pytest.raises(ValueError, match=message):
        gpuproj.plan(x, **target)
