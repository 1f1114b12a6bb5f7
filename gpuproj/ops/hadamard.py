"""``gpuproj::hadamard_transform``: the bare transform, which is its own adjoint."""

import functools
import numbers
import operator
from typing import Any

import torch
from torch import Tensor

from gpuproj.checks.arguments import MAX_FEATURES
from gpuproj.ops import backends, linear
from gpuproj.ops.backends import Choice
from gpuproj.ops.products import Operator
from gpuproj_kernels import forks
from gpuproj_kernels.reference import traced
from gpuproj_kernels.structures import Hadamard


@forks.safe
def hadamard_transform(x: Tensor, scale: float | Tensor = 1.0) -> Tensor:
    """The unnormalised Walsh-Hadamard transform of the last axis, times ``scale``.

    It equals ``scale * x @ scipy.linalg.hadamard(d)``, where d must be a power of two. ``scale=d**-0.5`` makes
    it orthogonal. ``scale`` may be a tensor, with a gradient.

    >>> import torch, gpuproj
    >>> gpuproj.hadamard_transform(torch.tensor([1.0, 2.0, 3.0, 4.0]))
    tensor([10., -2., -4.,  0.])
    """
    if proxies := [value for value in (x, scale) if isinstance(value, torch.fx.Proxy)]:
        return proxies[0].tracer.create_proxy("call_function", hadamard_transform, (x, scale), {})  # type: ignore
    x = linear.as_float(x)
    if not x.shape or (isinstance(x.shape[-1], int) and _is_constant(x.shape[-1])):
        _check_width(x)
    if x.layout is not torch.strided or not isinstance(scale, numbers.Real | Tensor | torch.SymFloat | torch.SymInt):
        raise TypeError(f"expected a dense tensor and a number, got {x.layout} and {type(scale).__name__}")
    if isinstance(scale, Tensor) or not _is_constant(scale):  # an op's number would be frozen into the graph
        wide = x.to(torch.promote_types(x.dtype, torch.float32))
        return (hadamard_transform(wide) * scale).to(x.dtype)
    if not linear.traced():
        return linear.apply(x, functools.partial(_multiply, float(scale), backends.current()), False)
    if linear.needs_standard_ops():
        size = operator.index(x.shape[-1])
        return traced.multiply(Hadamard(height=size, width=size, device=x.device, scale=float(scale)), x)
    return hadamard_op(x, float(scale))


def _is_constant(number: Any) -> bool:
    if not torch.compiler.is_compiling():
        return not isinstance(number, torch.SymFloat | torch.SymInt)
    from torch.fx.experimental.symbolic_shapes import has_static_value  # slow to import, but the compiler has

    return not isinstance(number, int | float | torch.SymFloat | torch.SymInt) or has_static_value(number)


def _check_width(x: Tensor) -> None:
    size = x.shape[-1] if x.shape else 0
    if not 1 <= size <= MAX_FEATURES or size & (size - 1):
        remedy = "pad it with zeros, or use the 'rotation' projection, which takes any width"
        raise ValueError(f"the last axis must be a power of two up to 2**30, got shape {tuple(x.shape)}; {remedy}")


@functools.lru_cache(maxsize=64)
def _operator(size: int, scale: float, device: torch.device) -> Operator:
    return Operator(Hadamard(height=size, width=size, device=device, scale=scale))


def _multiply(scale: float, choice: Choice, x: Tensor, adjoint: bool) -> Tensor:
    if linear.is_plain(x):
        return _operator(x.shape[-1], scale, x.device).multiply(x, False, choice)
    with backends.backend(choice.backend, kernel=choice.kernel):
        return hadamard_op(x, scale)


@torch.library.custom_op("gpuproj::hadamard_transform", mutates_args=())
@forks.safe
def hadamard_op(x: Tensor, scale: float) -> Tensor:
    _check_width(x)
    return _operator(x.shape[-1], scale, x.device).multiply(linear.as_float(x), False, backends.current())


@hadamard_op.register_fake
def _shape(x: Tensor, scale: float) -> Tensor:
    return x.new_empty(x.shape)


def _setup_context(ctx: Any, inputs: tuple[Tensor, float], output: Tensor) -> None:
    ctx.scale = inputs[1]


hadamard_op.register_autograd(
    lambda ctx, gradient: (hadamard_op(gradient, ctx.scale), None), setup_context=_setup_context
)
hadamard_op.register_vmap(functools.partial(linear.over_batch, hadamard_op))
