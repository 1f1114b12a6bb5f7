"""*The Sparse Matrix-Based Random Projection: Exploring Optimal Sparsity for Classification* (anonymous)."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np
import sklearn
import torch
from sklearn.svm import SVC
from torch import Tensor

import gpuproj
from bench import data
from bench.pages import FIGURES
from bench.papers.common import CLAIMS, PAPER_SETS, claim
from gpuproj import theory
from gpuproj.reports import plotting

PAGE, HEADER = "papers.md", CLAIMS
KS = range(1, 31)
RATIOS, CLASSIFIERS = (0.01, 0.1, 0.5), ("5-NN", "linear SVM")
PER_CLASS, VOTERS = 100, 5
NEAR = 0.02  # of accuracy
MODELS = [(0.2, 0.0), (1 / 3, 0.0), (0.5, 0.0), (2 / 3, 0.0), (0.5, 1 / 3), (2 / 3, 1 / 3)]  # p0, sigma


def _classes(folder: Path, name: str) -> Tensor:
    """``(classes, rows, d)``, in unit rows. The first half of each class is for training."""
    (x, labels), random = data.SETS[name](folder), np.random.default_rng(0)
    chosen = [
        random.choice(np.flatnonzero(labels == label), PER_CLASS, replace=False) for label in range(labels.max() + 1)
    ]
    rows = torch.from_numpy(np.stack([data.dense_rows(x, which) for which in chosen]))
    return torch.nn.functional.normalize((rows > 0.5).float() if name == "MNIST" else rows, dim=2)


def _right(y: Tensor) -> np.ndarray:
    """``[classifier, pair of classes, test row]``: whether it is classified rightly."""
    flat, half = y.flatten(0, 1).double(), PER_CLASS // 2
    gram, truth, outcomes = (flat @ flat.T).numpy(), np.repeat([0, 1], half), []
    for pair in itertools.combinations(range(len(y)), 2):
        train = np.concatenate([label * PER_CLASS + np.arange(half) for label in pair])
        products = gram[np.ix_(train + half, train)]
        nearest = np.argpartition(gram.diagonal()[train] - 2 * products, 5, axis=1)[:, :5]
        svm = SVC(kernel="precomputed").fit(gram[np.ix_(train, train)], truth)
        outcomes.append([(truth[nearest].sum(1) > 2) == truth, svm.predict(products) == truth])
    return np.swapaxes(outcomes, 0, 1)


def _accuracy(x: Tensor, method: str, m: int, **params: Any) -> np.ndarray:
    votes = sum(_right(gpuproj.make(method, x.shape[2], m, seed=seed, **params)(x)) for seed in range(VOTERS))
    return (votes > VOTERS / 2).mean((1, 2))


def _classification(folder: Path) -> list[list[str]]:
    level, single = [{} for _ in CLASSIFIERS], [{} for _ in CLASSIFIERS]
    with plotting.figure(FIGURES / "classification.png", len(PAPER_SETS), 2, size=(3.6, 2.8)) as panels:
        for column, name in enumerate(PAPER_SETS):
            x = _classes(folder, name)
            widths = [max(1, round(ratio * x.shape[2])) for ratio in RATIOS]
            baseline = np.array([_accuracy(x, "gaussian", m) for m in widths])
            curves = np.array([[_accuracy(x, "ksparse", m, k=k) for k in KS] for m in widths])
            for row, classifier in enumerate(CLASSIFIERS):
                axes, ours, gaussian = panels[row * len(PAPER_SETS) + column], curves[..., row], baseline[:, row]
                for ratio, curve, height in zip(RATIOS, ours, gaussian, strict=True):
                    (line,) = axes.plot(KS, curve, label=f"m/d={ratio:.0%}")
                    axes.axhline(height, linestyle=":", color=line.get_color())
                axes.set(title="" if row else name, xlabel="k (dotted: Gaussian)", ylabel=f"{classifier} accuracy")
                gap, lag = (ours[1:, -10:].mean(1) - gaussian[1:]).min(), ours[-1, 0] - ours[-1, 1:].mean()
                level[row][name], single[row][name] = (
                    (f"{100 * gap:+.1f}", gap > -NEAR),
                    (f"{100 * lag:+.1f}", lag > -NEAR),
                )
        panels[0].legend(fontsize=7)
    claims = (
        (
            "accuracy levels off near Gaussian's before k=30 for m/d ≥ 10% (worst gap over k=21–30, within 2 points)",
            level,
        ),
        ("k=1 is about the best at m/d=50% (gap to the mean of the other k, within 2 points)", single),
    )
    return [
        claim(f"{classifier}: {text}", outcomes[row])
        for text, outcomes in claims
        for row, classifier in enumerate(CLASSIFIERS)
    ]


def _deviation() -> list[list[str]]:
    d, m, generator = 10_000, 1000, torch.Generator().manual_seed(0)
    errors, peaks, flatness = [], {}, []
    with plotting.figure(FIGURES / "deviation.png", 1, size=(7, 3.6)) as (axes,):
        for p0, sigma in MODELS:
            uniform, sign, noise = (
                torch.rand(1000, d, generator=generator),
                *torch.randn(2, 1000, d, generator=generator),
            )
            x = (uniform >= p0) * sign.sign() + sigma * noise
            outputs = [gpuproj.make("ksparse", d, m, k=k, seed=k)(x) * (m / d) ** 0.5 for k in KS]
            measured = np.array([y.abs().mean() for y in outputs])  # E Ax is 0, so this is also E|Ax - E Ax|
            exact = np.array([theory.mean_absolute_deviation(k, p0, 1, sigma) for k in KS])
            (line,) = axes.plot(KS, exact, label=f"p0={p0:.2f}, sigma={sigma:.2f}")
            axes.plot(KS, measured, ".", color=line.get_color())
            errors.append(np.abs(measured / exact - 1).max())
            flatness.append(np.abs(measured[19:] / theory.mean_absolute_deviation_limit(p0, 1, sigma) - 1).max())
            if p0 < 0.36:
                peaks[f"p0={p0:.2f}"] = f"k={measured.argmax() + 1}", measured.argmax() == 0
        axes.set(xlabel="k", ylabel="g(k) (dots: measured)")
        axes.legend(fontsize=7, loc="center left", bbox_to_anchor=(1, 0.5))
    return [
        claim(
            "The mean absolute deviation equals g(k) (largest gap, below 1%)",
            {"": (f"{max(errors):.2%}", max(errors) < 0.01)},
        ),
        claim("It peaks at k=1 for small p0", peaks),
        claim(
            "It is flat from k=20 (largest gap to the limit, below 2%)",
            {"": (f"{max(flatness):.1%}", max(flatness) < 0.02)},
        ),
    ]


def run(folder: Path) -> list[list[str]]:
    with sklearn.config_context(assume_finite=True, skip_parameter_validation=True):
        return _classification(folder) + _deviation()
