"""Each method's mean squared distortion on real data, over that of a uniformly random rotation."""

from pathlib import Path

import torch

import gpuproj
from bench import data
from bench.papers.common import points

PAGE, HEADER = "methods.md", ["method", *data.SETS]
METHODS = ("rotation", "phd", "sparse_jl", "rademacher", "fixed", "ksparse", "very_sparse", "achlioptas", "gaussian")
PAIRS, SEEDS = 500, 200


def run(folder: Path) -> list[list[str]]:
    rows = [[f"`{method}`"] for method in METHODS]
    for name in data.SETS:
        x = points(folder, name, 2 * PAIRS)
        x, d, m = torch.nn.functional.normalize(x[::2] - x[1::2]), x.shape[1], x.shape[1] // 2
        uniform = 2 * (d - m) / (m * (d + 2))
        for row, method in zip(rows, METHODS, strict=True):
            seeds = SEEDS if d < 1000 or method in METHODS[:3] else SEEDS // 8
            layers = (gpuproj.make(method, d, m, seed=seed) for seed in range(seeds))
            errors = torch.stack([(layer(x).square().sum(1) - 1).square().mean() for layer in layers]) / uniform
            row.append(f"{errors.mean():.2f} ± {errors.std() / seeds**0.5:.2f}")
    return rows
