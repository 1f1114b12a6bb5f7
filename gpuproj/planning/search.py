"""Finds the least m for a target: exact variances say where to look, and trials with real layers decide."""

import math
from dataclasses import dataclass

import numpy as np

from gpuproj import arguments, arrays
from gpuproj.planning.pairs import relative_variances
from gpuproj.planning.targets import Target
from gpuproj.projections import Projection, make
from gpuproj.theory.dimensions import least
from gpuproj.theory.moments import Moments

TRIALS = (3, 3, 3, 12)  # seeds at each step of the search; the last also gives the spread
MARGIN = 2.2  # standard deviations of error to leave: about 1 seed in 50 then misses
DRIFT = 0.02  # allowance for future rows that differ from the sample, as a share of the error
CONFIRMATIONS, ALLOWED_MISSES = 20, 1
GROWTH = 0.96  # of the noise, after a failed confirmation


@dataclass(frozen=True)
class Confirmed:
    method: str
    out_features: int
    errors: np.ndarray
    noise: float
    """The root of the mean relative variance at that width."""


class Search:
    def __init__(self, target: Target, width: int, random: np.random.Generator) -> None:
        self.target, self.width, self.random = target, width, random
        self.moments = Moments.of(arrays.as_tensor(target.pairs.differences()))

    def _variances(self, method: str, m: int) -> np.ndarray:
        return relative_variances(make(method, self.width, m, seed=0, device="meta"), self.moments)

    def noise(self, method: str, m: int) -> float:
        return math.sqrt(self._variances(method, m).mean())

    def estimate(self, method: str, noise: float) -> int | None:
        """The least m below d at which ``method`` should do as well as a projection with this noise."""
        return least(lambda m: self.target.plausible(self._variances(method, m), noise), 1, self.width - 1)

    def _width(self, method: str, noise: float) -> int:
        return least(lambda m: self.noise(method, m) <= noise, 1, self.width - 1) or self.width - 1

    def _layer(self, method: str, m: int) -> Projection:
        return make(method, self.width, m, seed=int(self.random.integers(arguments.MAX_SEED)), device="cpu")

    def _errors(self, method: str, m: int, trials: int, held_out: bool) -> np.ndarray:
        return np.array([self.target.error(self._layer(method, m), held_out, self.random) for _ in range(trials)])

    def calibrate(self, method: str) -> int:
        """The width at which nearly every seed meets the target on the search's rows."""
        m = self._width(method, self.target.first_noise())
        for trials in TRIALS:
            errors = self._errors(method, m, trials, held_out=False)
            mean = max(errors.mean(), 1e-12)
            spread = math.hypot(errors.std(ddof=1) / mean, DRIFT)
            change = self.target.goal / (mean * (1 + MARGIN * spread))
            m = self._width(method, self.noise(method, m) * min(max(change, 0.2), 5))
        return m

    def confirm(self, method: str, m: int) -> Confirmed | None:
        """Widen from m until new seeds meet the target on the held-out rows. None if no m below d does."""
        growth = GROWTH
        while True:
            errors = self._errors(method, m, CONFIRMATIONS, held_out=True)
            if (errors > self.target.goal).sum() <= ALLOWED_MISSES:
                return Confirmed(method, m, errors, self.noise(method, m))
            if m == self.width - 1:
                return None
            change = min(growth, self.target.goal / np.sort(errors)[-1 - ALLOWED_MISSES])
            m, growth = max(m + 1, self._width(method, self.noise(method, m) * change)), growth * GROWTH
