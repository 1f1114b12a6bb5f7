"""The subsampled randomised Hadamard transform."""

import math

import numpy as np
from torch import Tensor

from gpuproj.checks import arguments
from gpuproj.projections.base import Projection
from gpuproj.projections.sampling import Stream
from gpuproj.projections.seeded import Device, DType
from gpuproj.state.recipe import Buffers
from gpuproj.theory import variances
from gpuproj.theory.moments import Moments
from gpuproj_kernels.structures import next_power_of_two


class PHDProjection(Projection):
    """Flip signs (D), pad to a power of two and apply the Hadamard transform (H), keep m coordinates (P).

    Liberty and Douze, *Fast random projection*. m is at most the padded width.

    >>> PHDProjection(768, 4, seed=0).to_dense().unique()
    tensor([-0.5000,  0.5000])
    """

    method = "phd"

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
        d, self.padded_features = self.in_features, next_power_of_two(self.in_features)
        m = arguments.integer("out_features", out_features, 1, self.padded_features, "phd's padded width")
        buffers: Buffers = {"signs": ("int8", (d,)), "rows": ("int32", (m,))}
        self._define("hadamard", buffers, params={}, seed=seed, device=device, dtype=dtype, scale=1 / math.sqrt(m))

    def _sample(self, stream: Stream) -> dict[str, np.ndarray]:
        signs = stream.signs(self.in_features)
        return {"signs": signs, "rows": stream.subsets(1, self.out_features, self.padded_features)[0]}

    def _variance(self, x: Moments) -> Tensor:
        return variances.phd(x, self.out_features)

    def _inverse_scale(self) -> float | None:
        size = self.padded_features
        return self.out_features / size if size in (self.in_features, self.out_features) else None
