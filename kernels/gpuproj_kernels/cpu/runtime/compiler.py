"""Compiles kernels on first use, through Numba's on-disk cache."""

import contextlib
import functools
import hashlib
import logging
import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any

import llvmlite
import numba
from numba.core.caching import FunctionCache
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys

_keep_alive: list[Any] = []  # the owners of the addresses that are in use


@functools.cache
def _digest() -> str:
    """Of all that the code depends on. Numba itself watches only the file that defines a kernel."""
    sources = [path.read_bytes() for path in sorted(Path(__file__).parents[2].rglob("*.py"))]
    machine = repr([numba.__version__, llvmlite.__version__, sys.version, _target()])
    return hashlib.sha256(b"".join([machine.encode(), *sources])).hexdigest()[:16]


@functools.cache
def compile_function(function: Callable[..., None], signature: Any, variant: str) -> int:
    """The address of ``function`` as a C function.

    Each variant gets a name, and so a cache index, of its own: two processes that add different signatures to
    one index at once can overwrite each other's code.
    """
    named = FunctionType(function.__code__, function.__globals__)
    named.__qualname__ = f"{function.__name__}_{variant}_{_digest()}"
    try:
        entry = _Entry(named)
        if entry.is_sound():
            with contextlib.suppress(Exception):  # whatever goes wrong on the short cut, the long way still works
                return _load(named, signature)
        entry.remove()
        compiled = numba.cfunc(signature, cache=True, error_model="numpy")(named)
        entry.seal()
    except (RuntimeError, OSError, EOFError, pickle.UnpicklingError):  # no writable folder, a full disk, or a race
        logging.getLogger("gpuproj").info("compiling %s without the cache", function.__name__, exc_info=True)
        compiled = numba.cfunc(signature, error_model="numpy")(named)
    _keep_alive.append(compiled)
    return compiled.address


class _Entry:
    """One kernel's files in the cache, with a checksum beside them: Numba would run damaged machine code."""

    def __init__(self, function: Callable[..., None]) -> None:
        self._folder, self._name = Path(FunctionCache(function).cache_path), function.__qualname__
        self._seal = self._folder / f"{self._name}.sha256"

    def _files(self) -> list[Path]:
        return sorted(self._folder.glob(f"*.{self._name}-*.nb[ic]"))

    def _checksum(self) -> bytes:
        return hashlib.sha256(b"".join(path.read_bytes() for path in self._files())).digest()

    def is_sound(self) -> bool:
        return self._seal.exists() and self._seal.read_bytes() == self._checksum()

    def remove(self) -> None:
        for path in self._files():
            path.unlink(missing_ok=True)

    def seal(self) -> None:
        self._seal.write_bytes(self._checksum())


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


def has_feature(name: str) -> bool:
    return f"+{name}" in _target()[2].split(",")


has_avx2, has_avx512 = (functools.partial(has_feature, name) for name in ("avx2", "avx512f"))
