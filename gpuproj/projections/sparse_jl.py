"""Columns with exactly s signed entries."""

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


class SparseJLProjection(Projection):
    """Each input is added, with a sign and the weight ``1 / sqrt(s)``, to s distinct outputs.

    Kane and Nelson, *Sparser Johnson-Lindenstrauss Transforms*. ``s`` defaults to ``min(m, 8)``; s=1 is feature
    hashing. Every input is read, and a nonzero of sparse input costs s additions.

    >>> SparseJLProjection(768, 128, s=4, seed=0).to_dense().count_nonzero(dim=0).unique()
    tensor([4])
    """

    method = "sparse_jl"

    def __init__(
        self,
        in_features: int,
        out_features: int,
        *,
        s: int | None = None,
        seed: int | None = None,
        device: Device = None,
        dtype: DType = None,
    ) -> None:
        super().__init__(in_features, out_features)
        d, m = self.in_features, self.out_features
        self.s = s = min(m, 8) if s is None else arguments.integer("s", s, 1, m, "out_features")
        buffers, scale = storage.even_lists(d, s, signed=True), 1 / math.sqrt(s)
        self._define(
            "lists", buffers, params={"s": s}, seed=seed, device=device, dtype=dtype, scale=scale, by_columns=True
        )

    def _sample(self, stream: Stream) -> dict[str, np.ndarray]:
        d, s = self.in_features, self.s
        return {"indices": stream.subsets(d, s, self.out_features), "signs": stream.signs(d, s)}

    def _variance(self, x: Moments) -> Tensor:
        return variances.sparse_jl(x, self.out_features)
