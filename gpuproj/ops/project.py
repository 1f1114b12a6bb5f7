"""``gpuproj::project``: multiply by the matrix that a recipe and its buffers describe.

The op is what compilers and tracers see. An eager call (``directly``) goes round it, because the dispatcher costs
more than a small product.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from gpuproj.dispatch import backends
from gpuproj.dispatch.backends import Choice
from gpuproj.dispatch.operator import Operator
from gpuproj.ops import autograd, sparse
from gpuproj.state.binding import META_REMEDY, lookup
from gpuproj.state.recipe import Recipe, decode
from gpuproj_kernels import forks
from gpuproj_kernels.reference import traced

_AUTOCAST = frozenset(filter(torch.amp.is_autocast_available, ["cpu", "cuda", "mps", "xpu", "hpu", "xla", "mtia"]))


# The buffers are separate arguments because the vmap behind is_grads_batched cannot loop over a list of tensors.
@torch.library.custom_op("gpuproj::project", mutates_args=())
@forks.safe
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
    check_input(x, operator.widths[adjoint], operator.device)  # an exported program has no layer
    return operator.multiply(autograd.as_float(x), adjoint, backends.current())


@project_op.register_fake
def _shape(x: Tensor, recipe: str, adjoint: bool, *buffers: Tensor | None) -> Tensor:
    return x.new_empty(*x.shape[:-1], decode(recipe).outputs(adjoint))


def _setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    _, ctx.recipe, ctx.adjoint, *ctx.buffers = inputs


def _backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
    return project_op(gradient, ctx.recipe, not ctx.adjoint, *ctx.buffers), *[None] * (len(ctx.needs_input_grad) - 1)


project_op.register_autograd(_backward, setup_context=_setup_context)
project_op.register_vmap(functools.partial(autograd.over_batch, project_op))


def check_input(x: Tensor, width: int, device: torch.device) -> None:
    shape = x.shape
    if not shape or (not isinstance(shape[-1], Tensor) and shape[-1] != width):  # torch.jit.trace makes sizes tensors
        raise ValueError(f"the input's last axis must be {width} wide, got shape {tuple(x.shape)}")
    if x.device != device:
        remedy = META_REMEDY if device.type == "meta" else "move one to the other's device"
        raise ValueError(f"the input is on device {x.device} but the layer is on {device}; {remedy}")


def _checked(x: Tensor, width: int, device: torch.device) -> Tensor:
    x = autograd.as_float(x)
    check_input(x, width, device)
    if x.dtype != torch.float64 and device.type in _AUTOCAST and torch.is_autocast_enabled(device.type):
        return x.to(torch.get_autocast_dtype(device.type))
    return x


def directly(x: Tensor, operator: Operator, recipe: str, buffers: Callable[[], list[Tensor]], adjoint: bool) -> Tensor:
    """``project`` for a plain x outside any transform, given the operator. Only a gradient needs ``buffers()``."""
    shape, kind = x.shape, operator.kind
    if not (
        shape and shape[-1] == operator.widths[adjoint] and x.dtype in autograd.FLOATS and x.device == operator.device
    ) or (kind in _AUTOCAST and torch.is_autocast_enabled(kind)):
        x = _checked(x, operator.widths[adjoint], operator.device)
    if x.requires_grad:
        return autograd.apply(
            x, functools.partial(_multiply, recipe, operator, backends.current()), adjoint, *buffers()
        )
    return operator.multiply(x, adjoint, backends.current())


def project(x: Tensor, form: Recipe, recipe: str, buffers: Sequence[Tensor], adjoint: bool) -> Tensor:
    """``x @ A.T``, or ``x @ A`` with ``adjoint``. ``recipe`` is ``form`` encoded; ``buffers`` start with the spec."""
    x = _checked(x, form.outputs(not adjoint), buffers[0].device)
    if x.layout is not torch.strided:
        return autograd.never_compiled(sparse.project)(x, recipe, buffers, adjoint)
    if not autograd.traced():
        return autograd.apply(x, functools.partial(_multiply, recipe, None, backends.current()), adjoint, *buffers)
    if not autograd.needs_standard_ops():
        return project_op(x, recipe, adjoint, *buffers)
    matrix = form.matrix(buffers[1:])
    return traced.multiply(matrix.T if adjoint else matrix, x)


def by_recipe(x: Tensor, recipe: str, buffers: Sequence[Tensor], adjoint: bool) -> Tensor:
    """``project``, as a graph of torch.fx calls it."""
    return project(x, decode(recipe), recipe, buffers, adjoint)


def _multiply(
    recipe: str, operator: Operator | None, choice: Choice, x: Tensor, adjoint: bool, *buffers: Tensor
) -> Tensor:
    """Holding on to ``operator`` gives a backward pass the matrix of its forward pass, whatever is loaded between."""
    if autograd.is_plain(x) and (operator or autograd.in_memory(buffers[0])):
        return (operator or lookup(recipe, buffers)).multiply(x.detach() if x.requires_grad else x, adjoint, choice)
    with backends.backend(choice.backend, kernel=choice.kernel):
        return project_op(x, recipe, adjoint, *buffers)
