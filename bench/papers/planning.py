"""Whether ``plan`` keeps its promise. It sees half of a data set; the other half, with new seeds, is the judge."""

import functools
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import gpuproj
from bench import data
from gpuproj.theory.dimensions import least

PAGE, HEADER = "planning.md", ["data", "target", "plan", "seeds that met it", "least m", "m / least"]
TARGETS = [{"eps": 0.1}, {"eps": 0.25}, {"recall": 0.5}, {"recall": 0.8}]
SEEDS, PAIR_ROWS, QUERIES = 30, 1000, 500


def _squared_distances(x: Tensor) -> Tensor:
    x = x.double()
    return torch.cdist(x, x)[*torch.triu_indices(len(x), len(x), 1)].square()


def _nearest(x: Tensor) -> Tensor:
    return torch.cdist(x[:QUERIES], x).fill_diagonal_(torch.inf).topk(10, largest=False).indices


class _Judge:
    def __init__(self, x: Tensor, target: dict[str, float]) -> None:
        self.x, self.target = x[:PAIR_ROWS] if "eps" in target else x, target
        self.before = (
            _squared_distances(self.x) if "eps" in target else torch.cdist(x[:QUERIES], x).fill_diagonal_(torch.inf)
        )
        if "recall" in target:
            self.reach = self.before.kthvalue(10, keepdim=True).values * (1 + 1e-5)

    def meets(self, layer: gpuproj.Projection) -> bool:
        if "recall" in self.target:
            return (self.before.gather(1, _nearest(layer(self.x))) <= self.reach).float().mean() >= self.target[
                "recall"
            ]
        ratios = (_squared_distances(layer(self.x)) / self.before)[self.before > 1e-9]
        return ((ratios - 1).abs() <= self.target["eps"]).float().mean() >= 0.99

    def successes(self, method: str, m: int, give_up: bool = False) -> int:
        misses = 0
        for seed in range(SEEDS):
            misses += not self.meets(gpuproj.make(method, self.x.shape[1], m, seed=seed))
            if give_up and misses > SEEDS / 10:
                return 0
        return SEEDS - misses


def _row(seen: Any, fresh: Tensor, target: dict[str, float]) -> list[str]:
    best = gpuproj.plan(seen, **target)
    judge, m = _Judge(fresh, target), best.out_features
    enough, step = functools.partial(judge.successes, best.method, give_up=True), max(1, m // 60)
    smallest = step * least(
        lambda steps: steps * step >= fresh.shape[1] or enough(steps * step) > 0, m // step // 2, 2 * m // step
    )
    goal = " ".join(f"{name}={value}" for name, value in target.items())
    met = f"{judge.successes(best.method, m)} of {SEEDS}"
    return [goal, f"{best.method}, m={m}", met, str(smallest), f"{m / smallest:.2f}"]


def run(folder: Path) -> list[list[str]]:
    rows = []
    for name, load in data.SETS.items():
        x, _ = load(folder)
        seen, fresh = np.array_split(np.random.default_rng(1).permutation(x.shape[0] // 2 * 2), 2)
        rows += [[name, *_row(x[seen], torch.from_numpy(data.dense_rows(x, fresh)), target)] for target in TARGETS]
    return rows
