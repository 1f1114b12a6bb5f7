"""Skorski, Temperoni and Theobald, *Robust and Provable Guarantees for Sparse Random Embeddings*."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import gpuproj
from bench.pages import FIGURES
from bench.papers.common import CLAIMS, PAPER_SETS, claim, points
from gpuproj import theory
from gpuproj.reports import plotting
from gpuproj.theory.dimensions import least

PAGE, HEADER = "papers.md", CLAIMS
POINTS, DRAWS, DELTA, EPS = 250, 2000, 0.25, 0.5
DELTAS = np.geomspace(0.5, 0.005, 30)
COUNTS = 10 ** np.arange(1, 8)


def _dispersions(x: Tensor) -> tuple[np.ndarray, Tensor]:
    """v of every difference, and the unit difference whose v is the median."""
    v = torch.pdist(x, torch.inf) / torch.pdist(x)
    first, second = torch.triu_indices(len(x), len(x), 1)[:, v.median(0).indices]
    return v.numpy(), torch.nn.functional.normalize(x[first] - x[second], dim=0)


def _bounds(d: int, v: float) -> dict[str, Callable[[int, int, float], float]]:
    return {
        "published": lambda m, s, delta: theory.sparse_jl_epsilon_published(d, m, s, v, delta),
        "proven": lambda m, s, delta: theory.sparse_jl_epsilon(m, s, v, delta),
    }


def _least_m(bound: Callable[[int, int, float], float], n: int) -> int | None:
    """For all pairs of n points at p = 0.1."""
    s = least(lambda s: bound(10 * s, s, 2 * DELTA / (n * (n - 1))) <= EPS, 1, 10**6)
    return s and 10 * s


def run(folder: Path) -> list[list[str]]:
    clusters, safe, slack, growth = {}, {}, {}, {}
    with plotting.figure(FIGURES / "sparse-jl.png", len(PAPER_SETS), 4, size=(3.6, 2.5)) as panels:
        for column, name in enumerate(PAPER_SETS):
            spread, confidence, sparsity, dimension = panels[column :: len(PAPER_SETS)]
            dispersions, x = _dispersions(points(folder, name, POINTS))
            (low, high), v, d = np.quantile(dispersions, [0.25, 0.75]), float(x.abs().max()), len(x)
            spread.hist(dispersions, np.linspace(0, 1, 81))
            spread.set(title=name, xlabel="dispersion v", ylabel="differences")
            clusters[name] = (
                f"{v:.2f} ({low:.2f}–{high:.2f}), {v * d**0.5:.0f} times the least possible",
                high - low < v / 2,
            )

            m = round(d / 10)
            s = max(1, round(m / 100))
            errors = [
                abs(float(gpuproj.make("sparse_jl", d, m, s=s, seed=seed)(x).square().sum()) - 1)
                for seed in range(DRAWS)
            ]
            measured, ratios = np.quantile(errors, 1 - DELTAS), {}
            confidence.plot(measured, 1 - DELTAS, "k", label="measured")
            for label, bound in _bounds(d, v).items():
                curve = np.array([bound(m, s, delta) for delta in DELTAS])
                ratios[label] = curve / measured
                confidence.plot(curve, 1 - DELTAS, label=label)
                by_s = np.array([bound(m, s, DELTA) for s in range(1, m + 1)])
                steps = np.flatnonzero(by_s <= np.minimum.accumulate(by_s))
                sparsity.step(by_s[steps], steps + 1, ".-", where="pre", label=label)
                widths = [_least_m(bound, int(n)) for n in COUNTS]
                dimension.loglog(COUNTS, widths, ".-", label=label)
                if label == "published":
                    fit = np.corrcoef(np.log(COUNTS), widths)[0, 1] ** 2
                    growth[name] = f"{fit:.3f}", fit > 0.98
            confidence.set(xlim=(0, None), xlabel=f"eps (m={m}, s={s})", ylabel="confidence")
            sparsity.set(yscale="log", xlabel=f"eps (m={m}, delta={DELTA})", ylabel="least s")
            dimension.set(xlabel=f"points (p=0.1, eps={EPS})", ylabel="least m")
            safe[name] = (
                f"{ratios['published'].min():.1f}–{ratios['published'].max():.1f}",
                ratios["published"].min() >= 1,
            )
            slack[name] = f"{ratios['proven'].min():.1f}–{ratios['proven'].max():.1f}", ratios["proven"].min() >= 1
        panels[len(PAPER_SETS)].legend(fontsize=7)
    return [
        claim(
            "v clusters at a value of the data set's own (median and quartiles, less than half of it apart)", clusters
        ),
        claim("The published bound covers the measured distortion (bound / quantile)", safe),
        claim("So does the proven bound, which is ours (bound / quantile)", slack),
        claim("The least m grows like ln n (R² of a line, above 0.98)", growth),
    ]
