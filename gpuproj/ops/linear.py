"""Derivatives of any fixed linear map, and what must be known about a call to pick its route."""

import sys
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

Multiply = Callable[..., Tensor]
"""``multiply(x, adjoint, *buffers)`` applies a map, or its transpose, to the last axis."""

FLOATS = (torch.float32, torch.float16, torch.bfloat16, torch.float64)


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


def transformed() -> bool:
    """Whether ``torch.func`` or forward-mode differentiation is at work."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def differentiated(x: Tensor) -> bool:
    return (x.requires_grad and torch.is_grad_enabled()) or transformed()


def apply(x: Tensor, multiply: Multiply, adjoint: bool, *buffers: Tensor) -> Tensor:
    if differentiated(x):
        return LinearMap.apply(x, multiply, adjoint, *buffers)
    return multiply(x, adjoint, *buffers)


def is_plain(x: Tensor) -> bool:
    """Whether x's values simply lie in its memory and no tracer is watching, so that the dispatcher can be skipped."""
    return (
        type(x) in (Tensor, torch.nn.Parameter)
        and torch._C._has_storage(x)
        and not (x.is_meta or x.is_neg() or x._is_zerotensor() or torch._is_functional_tensor(x))
        and not torch._C._len_torch_dispatch_stack()
        and not torch._C._is_tracing()
    )


def traced() -> bool:
    """Whether the call is being recorded by torch.compile, torch.export or torch.jit.trace."""
    return torch.compiler.is_compiling() or torch._C._is_tracing()


def needs_standard_ops() -> bool:
    """Whether the tracer cannot use a custom op: ONNX has none, and compiled transforms would lose derivatives."""
    return transformed() if torch.compiler.is_dynamo_compiling() else torch.onnx.is_in_onnx_export()


def never_compiled(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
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
