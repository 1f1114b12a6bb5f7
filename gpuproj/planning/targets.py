"""The two things that ``plan`` can aim at. Each measures an *error*, which grows about as a projection's noise does."""

import math
from typing import Protocol

import numpy as np

from gpuproj import theory
from gpuproj.checks import arguments
from gpuproj.planning.neighbors import Neighbors
from gpuproj.planning.pairs import Pairs
from gpuproj.planning.sample import Sample
from gpuproj.projections import Projection
from gpuproj.theory.tails import chi_square_tail

FEWEST_ROWS = 32


class Target(Protocol):
    description: str
    goal: float
    """The largest error that meets the target."""
    drift: float
    """How far, as a share, the error on a user's next rows may differ from the sample's: a standard deviation."""
    pairs: Pairs
    """Pairs from the rows that the search may use."""

    def error(self, layer: Projection, held_out: bool, random: np.random.Generator) -> float:
        """One measurement, on the search's rows or on those kept back from it."""

    def reported(self, error: float) -> float:
        """An error in the user's terms."""

    def plausible(self, variances: np.ndarray, noise: float) -> bool:
        """Whether pairs with these relative variances would meet the target, if ``noise`` is known to."""

    def first_noise(self) -> float:
        """The root of the relative variance at which the search starts."""


def _require_rows(sample: Sample, needed: int, purpose: str) -> None:
    if len(sample) < needed:
        raise ValueError(f"too few rows: {purpose} needs at least {needed}, got {len(sample)}; see theory.min_dim")


class Distortion:
    """A share ``coverage`` of pairs within 1 ± eps. The error is that quantile of the distortion."""

    ROWS, ROWS_PER_TRIAL = 32768, 4096
    drift = 0.02

    def __init__(self, sample: Sample, eps: float, coverage: float) -> None:
        self.goal, self.coverage = eps, coverage
        self.description = f"{100 * coverage:g}% of squared distances within 1 ± {eps:g}"
        # Each half must have a few pairs beyond the quantile.
        needed = max(FEWEST_ROWS, 2 * math.ceil(math.sqrt(6 / (1 - coverage))))
        _require_rows(sample, needed, f"a coverage of {coverage:g}")
        half = len(sample) // 2
        size = half // max(1, half // self.ROWS_PER_TRIAL)
        self._halves = [
            [Pairs(sample[i : i + size]) for i in range(start, start + half - size + 1, size)] for start in (0, half)
        ]
        self.pairs = self._halves[0][0]

    @staticmethod
    def checked(eps: float, coverage: float) -> tuple[float, float]:
        return arguments.number("eps", eps), arguments.number(
            "coverage (for all pairs, see theory.min_dim)", coverage, 0, 0.9999, "(]"
        )

    def error(self, layer: Projection, held_out: bool, random: np.random.Generator) -> float:
        choices = self._halves[held_out]
        return float(np.quantile(np.abs(choices[random.integers(len(choices))].ratios(layer) - 1), self.coverage))

    def reported(self, error: float) -> float:
        return error

    def plausible(self, variances: np.ndarray, noise: float) -> bool:
        eps = theory.estimated_epsilon(noise**2, 1 - self.coverage)
        return bool(chi_square_tail(variances, eps).mean() <= 1 - self.coverage)

    def first_noise(self) -> float:
        return 0.01 * self.goal / theory.estimated_epsilon(0.01**2, 1 - self.coverage)


class Recall:
    """A share ``recall`` of each row's nearest neighbours kept. The error is minus its logarithm."""

    ROWS, QUERIES, QUERIES_PER_TRIAL = 65536, 1536, 384
    drift = 0.04  # both the queries and their neighbours change

    def __init__(self, sample: Sample, recall: float, neighbors: int) -> None:
        self.goal = -math.log(recall)
        self.description = f"recall@{neighbors} of {recall:g} among {len(sample):,} rows"
        _require_rows(sample, max(FEWEST_ROWS, 2 * neighbors + 2), f"recall of {neighbors} neighbours")
        count = min(self.QUERIES, len(sample) // 2)
        self.halves = [Neighbors(sample, np.arange(start, start + count), neighbors) for start in (0, count)]
        self.pairs = Pairs(sample[:count])

    def error(self, layer: Projection, held_out: bool, random: np.random.Generator) -> float:
        half = self.halves[held_out]
        return -math.log(max(half.recall(layer, random.permutation(len(half.queries))[: self.QUERIES_PER_TRIAL]), 1e-6))

    def reported(self, error: float) -> float:
        return math.exp(-error)

    def plausible(self, variances: np.ndarray, noise: float) -> bool:
        return bool(variances.mean() <= noise**2)

    def first_noise(self) -> float:
        return min(0.2, self.goal / 5)  # typical of embeddings; the search corrects it
