"""The module that every projection family derives from."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpuproj import arguments, ops
from gpuproj.ops import linear, operators
from gpuproj.ops.inverse import inverse
from gpuproj.ops.project import check_input
from gpuproj.ops.recipe import Buffers, Recipe
from gpuproj.ops.sparse import as_csr
from gpuproj.projections.sampling import Stream
from gpuproj.projections.seeded import Device, SeededModule
from gpuproj.theory.moments import Moments
from gpuproj_kernels import reference
from gpuproj_kernels.structures import Matrix


class Projection(SeededModule):
    """A fixed random linear map A from ``in_features`` (d) to ``out_features`` (m), with E‖Ax‖² = ‖x‖².

    It has buffers and no parameters. One seed gives one matrix on every device, backend and release;
    ``seed=None`` draws a seed from torch's global generator.

    A family checks its parameters, calls ``_define``, and implements ``_sample`` and ``_variance``.
    """

    def __init__(self, in_features: int, out_features: int) -> None:
        super().__init__()
        self.in_features = arguments.integer("in_features", in_features)
        self.out_features = arguments.integer("out_features", out_features)

    def _define(
        self,
        structure: str,
        buffers: Buffers,
        *,
        params: dict[str, Any],
        seed: int | None,
        device: Device,
        scale: float,
        shift: float = 0.0,
        by_columns: bool = False,
    ) -> None:
        """Declare ``A = scale * (S - shift)``, where ``buffers`` store S, or with ``by_columns`` its transpose."""
        d, m, device = self.in_features, self.out_features, arguments.usable_device(device)
        self.params = params
        self._register_identity({"in_features": d, "out_features": m, "params": params}, seed, device)
        height, width = (d, m) if by_columns else (m, d)
        fields = {"height": height, "width": width, "scale": scale, "shift": shift, "transposed": by_columns}
        self._form = Recipe(self._spec, structure, buffers, fields)
        self._recipe = self._form.encode()
        self._names = ("spec", *buffers)
        with torch.inference_mode(False):
            drawn = {} if device.type == "meta" else self._draw()
            for name, (dtype, shape) in buffers.items():
                tensor = drawn[name] if drawn else torch.empty(shape, dtype=getattr(torch, dtype), device=device)
                self.register_buffer(name, tensor.to(device))

    def _sample(self, stream: Stream) -> dict[str, np.ndarray]:
        """Draw the buffers."""
        raise NotImplementedError

    def _variance(self, x: Moments) -> Tensor:
        """Var‖Ax‖² for each row."""
        raise NotImplementedError

    def _inverse_scale(self) -> float | None:
        """The factor that turns the adjoint into the inverse, if the rows are orthogonal."""
        return None

    def _draw(self) -> dict[str, Tensor]:
        arrays = self._sample(Stream(self._seed, self.method))
        return {name: torch.from_numpy(array) for name, array in arrays.items()}

    def _state(self) -> list[Tensor]:
        buffers: dict[str, Any] = self._buffers
        return [buffers[name] for name in self._names]

    def _operator(self) -> operators.Operator:
        return operators.lookup(self._recipe, self._state())

    def _check_whole(self, state: dict[str, Tensor]) -> None:
        spec, *tensors = (state[name].cpu() for name in self._names)
        self._form.checked_matrix(spec, tensors)
        operators.forget(self._recipe, self.spec)

    @property
    def device(self) -> torch.device:
        return self.spec.device

    @property
    def structure(self) -> Matrix:
        """The checked matrix as the kernels see it: one of ``gpuproj_kernels.structures``. Only read it."""
        return self._operator().matrix

    def kernels(self, backend: str, dtype: torch.dtype = torch.float32, *, adjoint: bool = False) -> list[str]:
        """The kernels of ``backend`` that can serve this layer. The first is the one chosen for a large batch."""
        return self._operator().kernels(backend, dtype, adjoint)

    def forward(self, x: Tensor) -> Tensor:
        """``x @ A.T``: ``(..., d)`` to ``(..., m)``, dense or sparse, in x's dtype. Integer input gives fp32."""
        if isinstance(x, torch.fx.Proxy):  # a leaf to torch.fx, as nn.Linear is
            return x.tracer.create_proxy("call_module", x.tracer.path_of_module(self), (x,), {})  # type: ignore
        return ops.project(x, self._form, self._recipe, self._state(), False)

    def adjoint(self, y: Tensor) -> Tensor:
        """``y @ A``: ``(..., m)`` to ``(..., d)``."""
        return ops.project(y, self._form, self._recipe, self._state(), True)

    def inverse(self, y: Tensor) -> Tensor:
        """The shortest x that brings ``layer(x)`` nearest to y: ``y @ pinv(A).T``, without forming A."""
        if (scale := self._inverse_scale()) is not None:
            y = linear.as_float(y)
            return (self.adjoint(y.to(torch.promote_types(y.dtype, torch.float32))) * scale).to(y.dtype)
        solve = linear.never_compiled(inverse)
        y = linear.as_float(y)
        check_input(y, self.out_features, self.device)
        return solve(y, self._recipe, self._state())

    def to_dense(self, dtype: torch.dtype = torch.float32) -> Tensor:
        """A, as a new ``(m, d)`` tensor."""
        if dtype not in linear.FLOATS:
            raise TypeError(f"dtype must be one of {linear.FLOATS}, got {dtype!r}")
        return reference.to_dense(self._operator().matrix, dtype)

    def variance(self, x: Tensor) -> Tensor:
        """The variance of ‖Ax‖² over draws of A: ``(..., d)`` to ``(...)``, in fp64, as fourth powers overflow."""
        x = linear.as_float(x)
        check_input(x, self.in_features, x.device)
        rows = x.reshape(-1, self.in_features) if x.layout is torch.strided else as_csr(x)
        return self._variance(Moments.of(rows)).clamp(min=0).reshape(x.shape[:-1])

    def reset_parameters(self) -> None:
        """Fill the buffers from ``seed`` again, as is needed after ``to_empty``."""
        self._seed = self.seed
        if self.device.type != "meta":
            for name, tensor in (self._identity() | self._draw()).items():
                self.get_buffer(name).copy_(tensor)
            operators.forget(self._recipe, self.spec)

    def extra_repr(self) -> str:
        settings = {
            "in_features": self.in_features,
            "out_features": self.out_features,
            **self.params,
            "seed": self.seed,
        }
        return ", ".join(f"{name}={value}" for name, value in settings.items())
