"""Decides, once for a call, how it reaches its kernel. torch's dispatcher costs more than a small product."""

import enum
import sys
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.compiler import is_compiling

from gpuproj.dispatch.torch_internals import dispatch_modes, is_jit_tracing, transformed

_ORDINARY = (Tensor, torch.nn.Parameter)


class Route(enum.Enum):
    KERNEL = "straight to the kernel"
    GRADIENT = "to the kernel, under an autograd function"
    TRANSFORM = "under an autograd function for torch.func, forward mode, or a gradient that something watches"
    WATCHED = "to the op, for a dispatch mode, or a tensor whose values do not simply lie at its address"
    TRACED = "to the op, for torch.compile, torch.export or torch.jit.trace"
    STANDARD = "to torch's own ops: ONNX has none of ours, and compiled transforms would lose their derivatives"


KERNEL, GRADIENT, TRANSFORM, WATCHED, TRACED, STANDARD = Route


def of(x: Tensor) -> Route:
    if is_compiling() or is_jit_tracing():
        standard = transformed() if torch.compiler.is_dynamo_compiling() else torch.onnx.is_in_onnx_export()
        return STANDARD if standard else TRACED
    if transformed():
        return TRANSFORM
    if in_memory(x) and not dispatch_modes():
        return GRADIENT if x.requires_grad and torch.is_grad_enabled() else KERNEL
    return TRANSFORM if isinstance(x, Tensor) and x.requires_grad and torch.is_grad_enabled() else WATCHED


def in_memory(x: Tensor) -> bool:
    """Whether x's values simply lie at its address. Sparse, batched, functional and meta tensors have none."""
    try:
        return type(x) in _ORDINARY and x.data_ptr() != 0 and not (x.is_neg() or x.is_nested)
    except RuntimeError:
        return False


def is_plain(x: Tensor) -> bool:
    """Within an autograd function, where transforms have unwrapped x: whether a kernel may read it."""
    return in_memory(x) and not dispatch_modes() and not is_jit_tracing()


def traced() -> bool:
    return is_compiling() or is_jit_tracing()


def never_compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """``function``, hidden from torch.compile. Hiding imports the slow compiler, so only once it is in use."""
    return torch.compiler.disable(function) if "torch._dynamo" in sys.modules else function
