"""Which backend runs a call, and what happens when it cannot."""

import contextlib
import contextvars
import functools
import importlib
import os
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import torch

T = TypeVar("T")

BACKENDS = {"triton": "gpuproj_kernels.gpu", "numba": "gpuproj_kernels.cpu", "torch": "gpuproj_kernels.reference"}
KERNELS = (
    "gather",
    "gather_direct",
    "bits",
    "rotation",
    "dense",
    "derived_dense",
)  # the kernels that can stand in for one another
_NATIVE = {"cuda": "triton", "cpu": "numba"}  # ROCm devices are "cuda" too


class Choice(NamedTuple):
    backend: str = "auto"
    kernel: str = "auto"


_forced: contextvars.ContextVar[Choice | None] = contextvars.ContextVar("gpuproj_backend", default=None)
_failures: dict[str, str] = {}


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
    return _forced.get() or _from_environment(_environment.get(_BACKEND_KEY), _environment.get(_KERNEL_KEY))


# os.environ.get raises and catches an exception for a missing name, which costs as much as a small product.
_environment: dict[Any, Any] = vars(os.environ)["_data"]
_BACKEND_KEY, _KERNEL_KEY = map(os.environ.encodekey, ("GPUPROJ_BACKEND", "GPUPROJ_KERNEL"))


@functools.cache
def _from_environment(*values: str | bytes | None) -> Choice:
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
        if native in _failures:
            return "torch", f"{native} failed: {_failures[native]}"
        return native, f"the default on {device.type}"
    if name not in ("torch", native) and not (name == "triton" and native == "numba" and module(name).INTERPRETED):
        remedy = "set TRITON_INTERPRET=1 before starting Python" if name == "triton" else "move it to the CPU"
        raise ValueError(f"the {name} backend cannot run a tensor on {device}: use the auto backend, or {remedy}")
    return name, "forced"


def run(choice: Choice, device: torch.device, attempt: Callable[[str], T]) -> T:
    """``attempt(backend name)``. Under auto, a backend that cannot load or compile is given up, with one warning."""
    name, _ = resolve(choice, device)
    try:
        return attempt(name)
    except (torch.OutOfMemoryError, MemoryError):
        raise
    except Exception as error:
        if choice.backend != "auto" or name == "torch" or capturing(device):
            raise
        result = attempt("torch")  # raises in turn if the fault was not the backend's
        if name not in _failures:
            _failures[name] = " ".join(f"{type(error).__name__}: {error}".split())[:500]
            message = f"gpuproj's {name} backend failed, so the slower torch backend is used. {_failures[name]}"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        return result


def capturing(device: torch.device) -> bool:
    return device.type == "cuda" and torch.cuda.is_current_stream_capturing()
