"""Derivatives of any fixed linear map, and what must be known about a call to pick its route."""

import sys
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from gpuproj.dispatch.torch_internals import dispatch_modes, transformed
from gpuproj_kernels import forks

Multiply = Callable[..., Tensor]
"""``multiply(x, adjoint, *buffers)`` applies a map, or its transpose, to the last axis."""

FLOATS = (torch.float32, torch.float16, torch.bfloat16, torch.float64)
_ORDINARY = (Tensor, torch.nn.Parameter)
_is_jit_tracing = getattr(torch.jit, "is_tracing", bool)  # False in a torch that no longer has that tracer


class LinearMap(torch.autograd.Function):
    """The derivative of a linear map is the map, and its backward pass is the adjoint, to any order.

    Nothing is saved but the buffers, and those not through ``save_for_backward``: DDP rewrites them before each
    forward pass, which would fail the version check of an earlier one.
    """

    @staticmethod
    def forward(x: Tensor, multiply: Multiply, adjoint: bool, *buffers: Tensor) -> Tensor:
        return multiply(x, adjoint, *buffers)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, ctx.multiply, ctx.adjoint, *ctx.buffers = inputs

    @staticmethod
    @forks.safe
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        return apply(gradient, ctx.multiply, not ctx.adjoint, *ctx.buffers), *[None] * (2 + len(ctx.buffers))

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: Any) -> Tensor:
        return apply(tangent, ctx.multiply, ctx.adjoint, *ctx.buffers)

    @staticmethod
    def vmap(info: Any, axes: tuple[int | None, ...], *arguments: Any) -> tuple[Tensor, int]:
        return over_batch(apply, info, axes, *arguments)


def over_batch(
    function: Multiply, info: Any, axes: tuple[int | None, ...], x: Tensor, *rest: Any
) -> tuple[Tensor, int]:
    """The vmap rule. A batch of inputs is one more leading axis; a batch of matrices (an ensemble) is a loop."""
    if axes[0] is not None and all(axis is None for axis in axes[1:]):
        return function(x.movedim(axes[0], 0), *rest), 0
    pairs = list(zip((x, *rest), axes, strict=True))
    members = (
        [value if axis is None else value.select(axis, i) for value, axis in pairs] for i in range(info.batch_size)
    )
    return torch.stack([function(*member) for member in members]), 0


class _Backpropagated(torch.autograd.Function):
    """``LinearMap`` for plain autograd. A function that ``torch.func`` can use binds its arguments slowly."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, call: tuple[Any, ...]) -> Tensor:
        ctx.call = multiply, adjoint, buffers = call
        return multiply(x, adjoint, *buffers)

    @staticmethod
    @forks.safe
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        multiply, adjoint, buffers = ctx.call
        return apply(gradient, multiply, not adjoint, *buffers), None


def differentiated(x: Tensor) -> bool:
    return (x.requires_grad and torch.is_grad_enabled()) or transformed()


def apply(x: Tensor, multiply: Multiply, adjoint: bool, *buffers: Tensor) -> Tensor:
    if transformed():
        return LinearMap.apply(x, multiply, adjoint, *buffers)
    if x.requires_grad and torch.is_grad_enabled():
        return _Backpropagated.apply(x, (multiply, adjoint, buffers))
    return multiply(x, adjoint, *buffers)


def in_memory(x: Tensor) -> bool:
    """Whether x's values simply lie at its address. Sparse, batched, functional and meta tensors have none."""
    try:
        return type(x) in _ORDINARY and x.data_ptr() != 0 and not (x.is_neg() or x.is_nested)
    except RuntimeError:
        return False


def is_plain(x: Tensor) -> bool:
    """Whether the dispatcher can be skipped: x is in memory, and nothing is watching."""
    return in_memory(x) and not dispatch_modes() and not _is_jit_tracing()


def traced() -> bool:
    """Whether the call is being recorded by torch.compile, torch.export or torch.jit.trace."""
    return torch.compiler.is_compiling() or _is_jit_tracing()


def needs_standard_ops() -> bool:
    """Whether the tracer cannot use a custom op: ONNX has none, and compiled transforms would lose derivatives."""
    return transformed() if torch.compiler.is_dynamo_compiling() else torch.onnx.is_in_onnx_export()


def never_compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """``function``, hidden from torch.compile. Hiding imports the slow compiler, so only once it is in use."""
    return torch.compiler.disable(function) if "torch._dynamo" in sys.modules else function


def as_float(x: Tensor) -> Tensor:
    """Integers and booleans as fp32."""
    if not isinstance(x, Tensor):
        raise TypeError(f"expected a torch.Tensor, got {type(x).__name__}; convert it with torch.as_tensor")
    if x.is_nested:
        raise TypeError("nested tensors are not supported; project x.values() instead")
    if x.dtype in FLOATS:
        return x
    if x.is_floating_point() or x.is_complex() or x.is_quantized:
        raise TypeError(f"{x.dtype} input is not supported; convert it to float16, bfloat16, float32 or float64")
    return x.to(torch.float32)
