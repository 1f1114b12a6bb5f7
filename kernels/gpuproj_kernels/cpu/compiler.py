"""Compiles kernels on first use, through Numba's on-disk cache."""

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any

import numba


@functools.cache
def _source_digest() -> str:
    """Numba watches only the file that defines a kernel, not the files that it calls into."""
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()[:10]


@functools.cache
def compile_function(function: Callable[..., None], signature: Any, variant: str, parallel: bool = False) -> Any:
    """``function`` as a C callback.

    Each variant gets a name, and so a cache index, of its own: two processes that add different signatures to
    one index at once can overwrite each other's code.
    """
    named = FunctionType(function.__code__, function.__globals__)
    named.__qualname__ = f"{function.__name__}_{variant}_{_source_digest()}"
    options = {"error_model": "numpy", "parallel": parallel}
    try:
        return numba.cfunc(signature, cache=True, **options)(named)
    except (RuntimeError, OSError):  # no folder for the cache is writable, or the disk is full
        return numba.cfunc(signature, **options)(named)


@functools.cache
def _target() -> tuple[str, str, str]:
    """The triple, the CPU and the features that Numba compiles for, which its settings can narrow."""
    return numba.core.registry.cpu_target.target_context.codegen().magic_tuple()


def converts_fp16() -> bool:
    """Without these instructions LLVM calls a helper that Numba may not link."""
    return not _target()[0].startswith("x86") or "+f16c" in _target()[2]


def has_avx512() -> bool:
    return "+avx512f" in _target()[2].split(",")
