"""The picture of an audit."""

import os

import numpy as np

from gpuproj.reports.plotting import figure
from gpuproj.theory.tails import chi_square_tail


def plot_audit(
    title: str, ratios: np.ndarray, variances: np.ndarray, dispersions: np.ndarray, path: str | os.PathLike[str]
) -> None:
    errors = np.sort(np.abs(ratios - 1))
    grid = np.linspace(0, max(errors[-1], 1e-9), 80)
    with figure(path, columns=3, title=title) as (spread, tail, spikes):
        spread.hist(ratios, bins=np.linspace(ratios.min() - 1e-6, ratios.max() + 1e-6, 61))
        spread.set(xlabel="squared distance after / before", ylabel="pairs")
        tail.semilogy(errors, np.arange(len(errors), 0, -1) / len(errors), label="measured")
        tail.semilogy(grid, [chi_square_tail(variances, eps).mean() for eps in grid], "--", label="estimated")
        tail.set(xlabel="distortion", ylabel="share of pairs above it", ylim=(0.5 / len(errors), 1.5))
        tail.legend()
        spikes.hist(dispersions, bins=np.linspace(0, 1.0001, 61))
        spikes.set(xlabel="dispersion v of a difference", ylabel="pairs")
