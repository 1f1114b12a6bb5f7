"""Compiles kernels on first use, through Numba's on-disk cache."""

import contextlib
import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys

_keep_alive: list[Any] = []  # the owners of the addresses that are in use


@functools.cache
def _source_digest() -> str:
    """Numba watches only the file that defines a kernel, not the files that it calls into."""
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()[:10]


@functools.cache
def compile_function(function: Callable[..., None], signature: Any, variant: str, parallel: bool = False) -> int:
    """The address of ``function`` as a C function.

    Each variant gets a name, and so a cache index, of its own: two processes that add different signatures to
    one index at once can overwrite each other's code.
    """
    named = FunctionType(function.__code__, function.__globals__)
    named.__qualname__ = f"{function.__name__}_{variant}_{_source_digest()}"
    options = {"error_model": "numpy", "parallel": parallel}
    with contextlib.suppress(Exception):  # whatever goes wrong on the short cut, the long way still works
        return _load(named, signature)
    try:
        compiled = numba.cfunc(signature, cache=True, **options)(named)
    except (RuntimeError, OSError):  # no folder for the cache is writable, or the disk is full
        compiled = numba.cfunc(signature, **options)(named)
    _keep_alive.append(compiled)
    return compiled.address


@global_compiler_lock
def _load(function: Callable[..., None], signature: Any) -> int:
    """Read Numba's cache directly. ``cfunc`` would first import all that the compiler can compile: most of a second."""
    context = cpu_target.target_context
    rtsys.initialize(context)  # the code links against Numba's runtime
    compiled = FunctionCache(function)._load_overload(signature, context)
    _keep_alive.append(compiled)
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_cfunc_wrapper_name)


@functools.cache
def _target() -> tuple[str, str, str]:
    """The triple, the CPU and the features that Numba compiles for, which its settings can narrow."""
    return cpu_target.target_context.codegen().magic_tuple()


def converts_fp16() -> bool:
    """Without these instructions LLVM calls a helper that Numba may not link."""
    return not _target()[0].startswith("x86") or "+f16c" in _target()[2]


def has_avx512() -> bool:
    return "+avx512f" in _target()[2].split(",")
