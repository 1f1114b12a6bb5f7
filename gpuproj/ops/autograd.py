"""Takes a fixed linear map along a call's route. Its derivative is the map, and its backward pass the adjoint."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from gpuproj.dispatch import backends, routes
from gpuproj.dispatch.backends import Choice
from gpuproj.dispatch.routes import GRADIENT, KERNEL, STANDARD, TRACED, TRANSFORM, Route
from gpuproj_kernels import forks


class LinearMap:
    """Three ways to apply a map, or its transpose, to the last axis. One is made for each call."""

    choice: Choice  # a backward pass uses the backend of its forward pass

    def kernel(self, x: Tensor, adjoint: bool, *buffers: Any) -> Tensor:
        raise NotImplementedError

    def op(self, x: Tensor, adjoint: bool, *buffers: Any) -> Tensor:
        raise NotImplementedError

    def standard(self, x: Tensor, adjoint: bool, *buffers: Any) -> Tensor:
        raise NotImplementedError

    def __call__(self, route: Route, x: Tensor, adjoint: bool, *buffers: Any) -> Tensor:
        if route is TRACED or route is STANDARD:
            return (self.op if route is TRACED else self.standard)(x, adjoint, *buffers)
        if "choice" not in self.__dict__:
            self.choice = backends.current()
        if route is KERNEL:
            return self.kernel(x, adjoint, *buffers)
        if route is GRADIENT:
            return _Backpropagated.apply(x, (self, adjoint, buffers))
        return (_Transformed.apply if route is TRANSFORM else _Transformed.forward)(x, self, adjoint, *buffers)


class _Transformed(torch.autograd.Function):
    """Nothing is saved but the buffers, and those not through ``save_for_backward``: DDP rewrites them before each
    forward pass, which would fail the version check of an earlier one.
    """

    @staticmethod
    def forward(x: Tensor, linear: LinearMap, adjoint: bool, *buffers: Any) -> Tensor:
        if routes.is_plain(x) and all(buffer is None or routes.in_memory(buffer) for buffer in buffers[:1]):
            return linear.kernel(x.detach(), adjoint, *buffers)
        with backends.backend(linear.choice.backend, kernel=linear.choice.kernel):
            return linear.op(x, adjoint, *buffers)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, ctx.linear, ctx.adjoint, *ctx.buffers = inputs

    @staticmethod
    @forks.safe
    def backward(ctx: Any, y: Tensor) -> tuple[Tensor | None, ...]:
        return ctx.linear(routes.of(y), y, not ctx.adjoint, *ctx.buffers), *[None] * (2 + len(ctx.buffers))

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: Any) -> Tensor:
        return ctx.linear(routes.of(tangent), tangent, ctx.adjoint, *ctx.buffers)

    @staticmethod
    def vmap(info: Any, axes: tuple[int | None, ...], *arguments: Any) -> tuple[Tensor, int]:
        return over_batch(lambda x, linear, *rest: linear(routes.of(x), x, *rest), info, axes, *arguments)


class _Backpropagated(torch.autograd.Function):
    """The same for plain autograd. A function that ``torch.func`` can use binds its arguments slowly."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, call: tuple[Any, ...]) -> Tensor:
        ctx.call = linear, adjoint, buffers = call
        return linear.kernel(x.detach(), adjoint, *buffers)

    @staticmethod
    @forks.safe
    def backward(ctx: Any, y: Tensor) -> tuple[Tensor, None]:
        linear, adjoint, buffers = ctx.call
        return linear(routes.of(y), y, not adjoint, *buffers), None


def over_batch(
    function: Callable[..., Tensor], info: Any, axes: tuple[int | None, ...], x: Tensor, *rest: Any
) -> tuple[Tensor, int]:
    """The vmap rule. A batch of inputs is one more leading axis; a batch of matrices (an ensemble) is a loop."""
    if axes[0] is not None and all(axis is None for axis in axes[1:]):
        return function(x.movedim(axes[0], 0), *rest), 0
    pairs = list(zip((x, *rest), axes, strict=True))
    members = (
        [value if axis is None else value.select(axis, i) for value, axis in pairs] for i in range(info.batch_size)
    )
    return torch.stack([function(*member) for member in members]), 0
