"""Rows with exactly k signed entries."""

import math

import numpy as np
from torch import Tensor

from gpuproj.checks import arguments
from gpuproj.projections import storage
from gpuproj.projections.base import Projection
from gpuproj.projections.sampling import Stream
from gpuproj.projections.seeded import Device, DType
from gpuproj.theory import variances
from gpuproj.theory.moments import Moments


def default_nonzeros(d: int, m: int) -> int:
    """Eight reads of each input on average, so that only one input in 3,000 is never read."""
    return min(d, max(16, -(-8 * d // m)))


class KSparseProjection(Projection):
    """Each output is ``sqrt(d / (m k))`` times a signed sum of k distinct inputs.

    Bourgain, Dirksen and Nelson, *Toward a Unified Theory of Sparse Dimensionality Reduction in Euclidean Space*.
    ``k`` defaults to ``min(d, max(16, ceil(8 d / m)))``.

    >>> KSparseProjection(768, 128, k=16, seed=0).to_dense().count_nonzero(dim=1).unique()
    tensor([16])
    """

    method = "ksparse"

    def __init__(
        self,
        in_features: int,
        out_features: int,
        *,
        k: int | None = None,
        seed: int | None = None,
        device: Device = None,
        dtype: DType = None,
    ) -> None:
        super().__init__(in_features, out_features)
        d, m = self.in_features, self.out_features
        self.k = k = default_nonzeros(d, m) if k is None else arguments.integer("k", k, 1, d, "in_features")
        buffers = storage.even_lists(m, k, signed=True)
        self._define(
            "lists", buffers, params={"k": k}, seed=seed, device=device, dtype=dtype, scale=math.sqrt(d / (m * k))
        )

    def _sample(self, stream: Stream) -> dict[str, np.ndarray]:
        m, k = self.out_features, self.k
        return {"indices": stream.subsets(m, k, self.in_features), "signs": stream.signs(m, k)}

    def _variance(self, x: Moments) -> Tensor:
        return variances.ksparse(x, self.out_features, self.k)
