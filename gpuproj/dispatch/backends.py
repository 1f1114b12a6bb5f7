"""Which backend runs a call."""

import contextlib
import contextvars
import functools
import importlib
import os
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch

from gpuproj.dispatch import torch_internals

BACKENDS = {"triton": "gpuproj_kernels.gpu", "numba": "gpuproj_kernels.cpu", "torch": "gpuproj_kernels.reference"}
KERNELS = (
    "gather",
    "gather_direct",
    "bits",
    "rotation",
    "hadamard",
    "factored",
    "dense",
    "derived_dense",
    "tensor_cores",
)
_NATIVE = {"cuda": "triton", "cpu": "numba"}  # ROCm devices are "cuda" too


class Choice(NamedTuple):
    backend: str = "auto"
    kernel: str = "auto"


_forced: contextvars.ContextVar[Choice | None] = contextvars.ContextVar("gpuproj_backend", default=None)
_failures: dict[str, str] = {}  # the causes that were warned of, and the backend of each


@contextlib.contextmanager
def backend(name: str, *, kernel: str = "auto") -> Iterator[None]:
    """Force ``"triton"``, ``"numba"`` or ``"torch"`` in this block and thread; ``"auto"`` is the default.

    ``kernel`` overrides the choice among the names that ``layer.kernels`` gives, for the layers that it
    can serve. Outside any block, ``GPUPROJ_BACKEND`` and ``GPUPROJ_KERNEL`` apply. A backward pass uses the
    backend of its forward pass.

    >>> import torch, gpuproj
    >>> with gpuproj.backend("torch"):
    ...     gpuproj.hadamard_transform(torch.ones(4))
    tensor([4., 0., 0., 0.])
    """
    token = _forced.set(_checked(name, kernel))
    try:
        yield
    finally:
        _forced.reset(token)


def _checked(name: str, kernel: str) -> Choice:
    for kind, value, allowed in (("backend", name, ("auto", *BACKENDS)), ("kernel", kernel, ("auto", *KERNELS))):
        if value not in allowed:
            raise ValueError(f"unknown {kind} {value!r} (argument or GPUPROJ_{kind.upper()}); choose from {allowed}")
    return Choice(name, kernel)


def current() -> Choice:
    return _forced.get() or _from_environment(_read_environment())


_read_environment = torch_internals.environment_reader("GPUPROJ_BACKEND", "GPUPROJ_KERNEL")


@functools.cache
def _from_environment(values: tuple[str | bytes | None, ...]) -> Choice:
    return _checked(*(os.fsdecode(value or "auto") for value in values))


@functools.cache
def module(name: str) -> Any:
    return importlib.import_module(BACKENDS[name])


def resolve(choice: Choice, device: torch.device) -> tuple[str, str]:
    """The backend that serves ``device``, and why."""
    name, native = choice.backend, _NATIVE.get(device.type)
    if name == "auto":
        if native is None:
            return "torch", f"there are no kernels for {device.type}"
        return native, f"the default on {device.type}"
    if name not in ("torch", native) and not (name == "triton" and native == "numba" and module(name).INTERPRETED):
        remedy = "set TRITON_INTERPRET=1 before starting Python" if name == "triton" else "move it to the CPU"
        raise ValueError(f"the {name} backend cannot run a tensor on {device}: use the auto backend, or {remedy}")
    return name, "forced"


def summary(error: BaseException) -> str:
    return " ".join(f"{type(error).__name__}: {error}".split())[:500]
