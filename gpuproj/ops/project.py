"""``gpuproj::project``: multiply by the matrix that a recipe and its buffers describe.

The op is what compilers and tracers see. An ordinary eager call goes round it, because the dispatcher costs
more than a small product.
"""

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from gpuproj.ops import backends, linear, sparse
from gpuproj.ops.backends import Choice
from gpuproj.ops.operators import Operator, lookup
from gpuproj.ops.recipe import Recipe, decode
from gpuproj_kernels.reference import traced


# The buffers are separate arguments because the vmap behind is_grads_batched cannot loop over a list of tensors.
@torch.library.custom_op("gpuproj::project", mutates_args=(), tags=(torch.Tag.cudagraph_unsafe,))
def project_op(
    x: Tensor,
    recipe: str,
    adjoint: bool,
    spec: Tensor,
    first: Tensor,
    second: Tensor | None = None,
    third: Tensor | None = None,
) -> Tensor:
    operator = lookup(recipe, [buffer for buffer in (spec, first, second, third) if buffer is not None])
    matrix = operator.matrix
    check_input(x, matrix.outputs if adjoint else matrix.inputs, matrix.device)  # an exported program has no layer
    return operator.multiply(linear.as_float(x), adjoint, backends.current())


@project_op.register_fake
def _shape(x: Tensor, recipe: str, adjoint: bool, *buffers: Tensor | None) -> Tensor:
    return x.new_empty(*x.shape[:-1], decode(recipe).outputs(adjoint))


def _setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    _, ctx.recipe, ctx.adjoint, *ctx.buffers = inputs


def _backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
    return project_op(gradient, ctx.recipe, not ctx.adjoint, *ctx.buffers), *[None] * (len(ctx.needs_input_grad) - 1)


project_op.register_autograd(_backward, setup_context=_setup_context)
project_op.register_vmap(functools.partial(linear.over_batch, project_op))


def check_input(x: Tensor, width: int, device: torch.device) -> None:
    shape = x.shape
    if not shape or (not isinstance(shape[-1], Tensor) and shape[-1] != width):  # torch.jit.trace makes sizes tensors
        raise ValueError(f"the input's last axis must be {width} wide, got shape {tuple(x.shape)}")
    if x.device != device:
        remedy = "call to_empty() and load a state" if device.type == "meta" else "move one to the other's device"
        raise ValueError(f"the input is on device {x.device} but the layer is on {device}; {remedy}")


def project(x: Tensor, form: Recipe, recipe: str, buffers: Sequence[Tensor], adjoint: bool) -> Tensor:
    """``x @ A.T``, or ``x @ A`` with ``adjoint``. ``recipe`` is ``form`` encoded; ``buffers`` start with the spec."""
    x = linear.as_float(x)
    check_input(x, form.outputs(not adjoint), buffers[0].device)
    if torch._C._is_any_autocast_enabled() and x.dtype != torch.float64:
        x = _autocast(x)
    if x.layout is not torch.strided:
        return linear.never_compiled(sparse.project)(x, recipe, buffers, adjoint)
    if linear.traced():
        if not linear.needs_standard_ops():
            return project_op(x, recipe, adjoint, *buffers)
        matrix = form.matrix(buffers[1:])
        return traced.multiply(matrix.T if adjoint else matrix, x)
    choice, operator = backends.current(), None
    if linear.is_plain(x) and not linear.transformed() and type(buffers[0]) is Tensor:
        operator = lookup(recipe, buffers)
        if not (x.requires_grad and torch.is_grad_enabled()):
            return operator.multiply(x, adjoint, choice)
    return linear.apply(x, functools.partial(_multiply, recipe, operator, choice), adjoint, *buffers)


def _autocast(x: Tensor) -> Tensor:
    kind = x.device.type
    return x.to(torch.get_autocast_dtype(kind)) if kind != "meta" and torch.is_autocast_enabled(kind) else x


def _multiply(
    recipe: str, operator: Operator | None, choice: Choice, x: Tensor, adjoint: bool, *buffers: Tensor
) -> Tensor:
    """Holding on to ``operator`` gives a backward pass the matrix of its forward pass, whatever is loaded between."""
    if linear.is_plain(x) and linear.is_plain(buffers[0]):
        return (operator or lookup(recipe, buffers)).multiply(x.detach(), adjoint, choice)
    with backends.backend(choice.backend, kernel=choice.kernel):
        return project_op(x, recipe, adjoint, *buffers)
