"""Checks of users' arguments. Each names the value and its limits."""

import importlib
import math
import numbers
from types import ModuleType
from typing import Any

import numpy as np
import torch

MAX_FEATURES = 2**30  # indices are int32, and so is a width padded to a power of two
MAX_SEED = 2**63 - 1


def integer(name: str, value: Any, low: int = 1, high: float = MAX_FEATURES, why: str = "") -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if not low <= int(value) <= high:
        limits = f"at least {low}" if high == math.inf else f"between {low} and {high}"
        raise ValueError(f"{name} must be {limits}{f' ({why})' if why else ''}, got {value}")
    return int(value)


def number(name: str, value: Any, low: float = 0, high: float = 1, ends: str = "()") -> float:
    """A real number in an interval. ``ends`` is its brackets: round to exclude an end, square to include it."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    real = float(value)
    if not (low < real < high or (ends[0], real) == ("[", low) or (ends[1], real) == ("]", high)):
        raise ValueError(f"{name} must lie in {ends[0]}{low:g}, {high:g}{ends[1]}, got {value}")
    return real


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def usable_device(value: torch.device | str | int | None) -> torch.device:
    """A device that exists here. None is torch's default device."""
    try:
        return torch.empty(0, device=value).device
    except (RuntimeError, AssertionError, ImportError) as error:  # a build without CUDA asserts
        present = ", ".join(["cpu", *(f"cuda:{index}" for index in range(torch.cuda.device_count()))])
        cause = str(error).partition("\n")[0].partition(". ")[0]
        raise ValueError(f"device {value!r} cannot be used ({cause}); this machine has: {present}") from None


def extra(module: str, name: str) -> ModuleType:
    """Import an optional dependency, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        remedy = f'install gpuproj\'s {name!r} extra (in a clone: pip install ".[{name}]")'
        raise ModuleNotFoundError(f"this needs {module.partition('.')[0]}: {remedy}", name=error.name) from None
