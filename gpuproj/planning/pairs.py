"""Distortion of pairwise distances. Pairs are taken within small groups of rows, so matrix products give many."""

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from gpuproj.io import arrays
from gpuproj.planning.sample import BLOCK_VALUES, Sample
from gpuproj.projections import Projection
from gpuproj.theory.moments import Moments

WANTED_PAIRS = 1 << 16
SMALLEST_GROUP = 32
SAME = 1e-9  # rows nearer than this share of their squared norms differ by little more than fp32 rounding
THEORY_PAIRS = 2048


class Pairs:
    """Pairs of distinct rows of a sample. Duplicates have no distortion, and are only counted."""

    def __init__(self, sample: Sample) -> None:
        self.group = min(len(sample), max(SMALLEST_GROUP, 2 * WANTED_PAIRS // len(sample)))
        self.sample = sample[: len(sample) // self.group * self.group]
        self._first, self._second = torch.triu_indices(self.group, self.group, 1, device="cpu")
        rows = self.sample.rows
        if scipy.sparse.issparse(rows):
            groups = (
                rows[start : start + self.group].astype(np.float64) for start in range(0, rows.shape[0], self.group)
            )
            gram = torch.from_numpy(np.stack([(group @ group.T).toarray() for group in groups]))
        else:
            gram = self._gram(self.sample.tensor)
        squared, sizes = self._distances(gram)
        self._distinct = squared > SAME * sizes
        self.squared = squared[self._distinct].numpy()
        self.duplicates = self._distinct.numel() - len(self.squared)
        if not len(self.squared):
            raise ValueError("the sampled rows are all the same, so there are no distances to keep")

    def __len__(self) -> int:
        return len(self.squared)

    def _gram(self, rows: Tensor) -> Tensor:
        groups = rows.reshape(-1, self.group, rows.shape[1])
        blocks = (block.double() for block in groups.split(max(1, BLOCK_VALUES // groups[0].numel())))
        return torch.cat([block @ block.mT for block in blocks])

    def _distances(self, gram: Tensor) -> tuple[Tensor, Tensor]:
        norms = gram.diagonal(dim1=1, dim2=2)
        sizes = norms[:, self._first] + norms[:, self._second]
        return (sizes - 2 * gram[:, self._first, self._second]).clamp(min=0), sizes

    def ratios(self, layer: Projection) -> np.ndarray:
        """Each pair's squared distance after the layer, over that before."""
        after, _ = self._distances(self._gram(self.sample.project(layer)))
        return after[self._distinct].numpy() / self.squared

    def differences(self) -> arrays.Rows:
        """Some of the pairs' differences, spread evenly over the groups."""
        count = min(len(self), THEORY_PAIRS, max(16, 8 * BLOCK_VALUES * len(self.sample) // self.sample.rows.size))
        groups, pairs = self._distinct.nonzero()[np.random.default_rng(0).choice(len(self), count, replace=False)].T
        first, second = (groups * self.group + index[pairs] for index in (self._first, self._second))
        return self.sample.differences(first.numpy(), second.numpy())


def relative_variances(layer: Projection, moments: Moments) -> np.ndarray:
    """The variance of each pair's ratio. The layer may be on the meta device."""
    return (layer._variance(moments).clamp(min=0) / moments.squares**2).numpy()
