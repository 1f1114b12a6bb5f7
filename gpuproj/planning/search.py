"""Finds the least m for a target: exact variances say where to look, and trials with real layers decide."""

import math
from dataclasses import dataclass

import numpy as np

from gpuproj.checks import arguments
from gpuproj.io import arrays
from gpuproj.planning.pairs import relative_variances
from gpuproj.planning.targets import Target
from gpuproj.projections import Projection, make
from gpuproj.theory.dimensions import least
from gpuproj.theory.moments import Moments

TRIALS = (3, 3, 3, 12)  # seeds at each step of the search; the last also gives the spread
MARGIN = 2.2  # standard deviations of error to leave: about 1 seed in 50 then misses
# Where the error varies much with the seed, that margin is both uncertain and costly. More seeds are then tried,
# and the margin is capped just above the error that 9 seeds in 10 stay below.
WIDE_SPREAD, EXTRA_TRIALS, CAP = 0.06, 48, 1.05
CONFIRMATIONS = 20  # one miss is allowed; after more, as many seeds again are tried, and 9 in 10 of all must succeed
GROWTH = 0.97  # of the noise, after a failed confirmation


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
            if trials == TRIALS[-1] and errors.std() > WIDE_SPREAD * errors.mean():
                errors = np.append(errors, self._errors(method, m, EXTRA_TRIALS, held_out=False))
            high = errors.mean() + MARGIN * math.hypot(errors.std(ddof=1), self.target.drift * errors.mean())
            if len(errors) > EXTRA_TRIALS:
                high = min(high, CAP * np.quantile(errors, 0.9))
            change = self.target.goal / max(high, 1e-12)
            m = self._width(method, self.noise(method, m) * min(max(change, 0.2), 5))
        return m

    def confirm(self, method: str, m: int) -> Confirmed | None:
        """Widen from m until new seeds meet the target on the held-out rows. None if no m below d does."""
        growth = GROWTH
        while True:
            errors = self._errors(method, m, CONFIRMATIONS, held_out=True)
            if 1 < (errors > self.target.goal).sum() <= CONFIRMATIONS // 5:
                errors = np.append(errors, self._errors(method, m, CONFIRMATIONS, held_out=True))
            if (errors > self.target.goal).mean() <= 0.1:
                return Confirmed(method, m, errors, self.noise(method, m))
            if m == self.width - 1:
                return None
            change = min(growth, self.target.goal / max(np.quantile(errors, 0.9), 1e-12))
            m, growth = max(m + 1, self._width(method, self.noise(method, m) * change)), growth * GROWTH
