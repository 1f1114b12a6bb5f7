"""The dense baseline."""

import math

import numpy as np
from torch import Tensor

from gpuproj.projections.base import Projection
from gpuproj.projections.sampling import Stream
from gpuproj.projections.seeded import Device, DType
from gpuproj.theory import variances
from gpuproj.theory.moments import Moments


class GaussianProjection(Projection):
    """Independent normal entries of variance 1/m, stored dense in fp32.

    Dasgupta and Gupta, *An Elementary Proof of a Theorem of Johnson and Lindenstrauss*.

    >>> GaussianProjection(768, 128, seed=0).to_dense().shape
    torch.Size([128, 768])
    """

    method = "gaussian"

    def __init__(
        self,
        in_features: int,
        out_features: int,
        *,
        seed: int | None = None,
        device: Device = None,
        dtype: DType = None,
    ) -> None:
        super().__init__(in_features, out_features)
        shape = self.out_features, self.in_features
        self._define(
            "dense", {"float_bits": ("int32", shape)}, params={}, seed=seed, device=device, dtype=dtype, scale=1.0
        )

    def _sample(self, stream: Stream) -> dict[str, np.ndarray]:
        d, m = self.in_features, self.out_features
        return {"float_bits": stream.normals(m * d, 1 / math.sqrt(m)).view(np.int32).reshape(m, d)}

    def _variance(self, x: Moments) -> Tensor:
        return variances.gaussian(x, self.out_features)
