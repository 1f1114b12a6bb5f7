"""Li and Zhang, *Binary Random Projections with Controllable Sparsity Patterns*: error against the density p."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from scipy.stats import spearmanr
from torch import Tensor

import gpuproj
from bench.pages import FIGURES
from bench.papers.common import CLAIMS, PAPER_SETS, claim, points
from gpuproj.reports import plotting

PAGE, HEADER = "papers.md", CLAIMS
DENSITIES = np.array([0.05, 0.1, 0.2, 0.3, 0.4, 0.5])
METHODS = ("gaussian", "bernoulli", "fixed", "ksparse")
RATIOS = (0.1, 0.5)
POINTS, NEIGHBOURS = 1000, 100
RUNS = {"wordllama": 40, "MNIST": 40, "20 Newsgroups": 6}
MEASURES = [
    "V, points",
    "V, differences",
    *(f"{name}, m/d={ratio}" for name in ("MSE", "neighbours lost") for ratio in RATIOS),
]


def _layer(method: str, d: int, m: int, p: float, seed: int, device: str = "cpu") -> gpuproj.Projection:
    params = {"gaussian": {}, "bernoulli": {"p": p}, "fixed": {"c": int(d * p)}, "ksparse": {"k": int(d * p)}}[method]
    return gpuproj.make(method, d, m, seed=seed, device=device, **params)


def _distances(x: Tensor) -> tuple[Tensor, Tensor]:
    centred = x - x.mean(0)
    distances = torch.cdist(centred, centred).fill_diagonal_(0)
    return distances, distances.topk(NEIGHBOURS + 1, largest=False).indices[:, 1:]


def _measure(x: Tensor, runs: int) -> np.ndarray:
    """``[measure, method, density]``."""
    d, (distances, nearest) = x.shape[1], _distances(x)
    is_near = torch.zeros_like(distances).scatter_(1, nearest, 1)
    results = np.zeros((len(MEASURES), len(METHODS), len(DENSITIES)))
    for i, method in enumerate(METHODS):
        for j, p in enumerate(DENSITIES):
            if method == "gaussian" and j:
                results[:, i, j] = results[:, i, 0]
                continue
            for k, rows in enumerate((x, x[1:] - x[:-1])):
                results[k, i, j] = (
                    _layer(method, d, 1, p, 0, "meta").variance(rows / rows.norm(dim=1, keepdim=True)).mean()
                )
            for k, ratio in enumerate(RATIOS):
                for seed in range(runs):
                    after, found = _distances(_layer(method, d, round(ratio * d), p, seed)(x))
                    results[2 + k, i, j] += float((after - distances).square().mean()) / runs
                    results[4 + k, i, j] += float(1 - is_near.gather(1, found).mean()) / runs
    return results


def run(folder: Path) -> list[list[str]]:
    results = {name: _measure(points(folder, name, POINTS), RUNS[name]) for name in PAPER_SETS}
    with plotting.figure(FIGURES / "binary-rows.png", len(results), len(MEASURES), size=(3.6, 2.1)) as panels:
        for index, axes in enumerate(panels):
            row, column = divmod(index, len(results))
            axes.plot(DENSITIES, results[PAPER_SETS[column]][row].T, ".-", label=METHODS)
            axes.set(title="" if row else PAPER_SETS[column], xlabel="p", ylabel=MEASURES[row])
        panels[0].legend(fontsize=7)

    def each(
        text: str, figure: Callable[[np.ndarray], float], holds: Callable[[float], bool], form: str = "{:.3f}"
    ) -> list[str]:
        return claim(text, {name: (form.format(figure(r)), holds(figure(r))) for name, r in results.items()})

    def rank(r: np.ndarray, measure: int) -> float:
        return spearmanr(r[1, 1:].ravel(), r[measure : measure + 2, 1:].sum(0).ravel()).statistic

    dense = DENSITIES >= 0.3
    return [
        each(
            "Bernoulli's variance is below Gaussian's for p ≥ 0.3 (largest ratio)",
            lambda r: (r[0, 1] / r[0, 0])[dense].max(),
            lambda v: v < 1,
            "{:.4f}",
        ),
        each(
            "Fixed c has less variance than Bernoulli on points (mean ratio)",
            lambda r: (r[0, 2] / r[0, 1]).mean(),
            lambda v: v < 1,
        ),
        each(
            "Fixed c keeps over 1% of that gain on differences (mean ratio)",
            lambda r: (r[1, 2] / r[1, 1]).mean(),
            lambda v: v < 0.99,
        ),
        each(
            "Distance MSE follows the variance (rank correlation, above 0.5)",
            lambda r: rank(r, 2),
            lambda v: v > 0.5,
            "{:.2f}",
        ),
        each(
            "Fixed c's MSE depends little on p (largest / smallest, below 1.25)",
            lambda r: r[3, 2].max() / r[3, 2].min(),
            lambda v: v < 1.25,
            "{:.2f}",
        ),
        claim(
            "Bernoulli's MSE is below k-sparse's on sparse data (mean ratio)",
            {
                name: (f"{(v := (results[name][2:4, 1] / results[name][2:4, 3]).mean()):.2f}", v < 1)
                for name in PAPER_SETS[1:]
            },
        ),
        each(
            "Retrieval error ranks the methods as the variance does (rank correlation, above 0.5)",
            lambda r: rank(r, 4),
            lambda v: v > 0.5,
            "{:.2f}",
        ),
    ]
