"""Runs the parts of a kernel call on several threads where that is safe, and one after another elsewhere.

Kernels are serial C functions that do part p of P. Only ``_spread`` is parallel, so it is compiled once, and a
result never depends on how many threads there were.
"""

import ctypes
import functools
import threading
from typing import Any

import numba
import torch
from llvmlite import ir
from numba import types

from gpuproj_kernels import forks
from gpuproj_kernels.cpu.compiler import compile_function
from gpuproj_kernels.cpu.simd import Code, emits, nothing

KERNEL_CALL = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 8)  # plan, x, y, rows, stride, scratch, part, parts
_SPREAD_CALL = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 9)

# Numba's workqueue layer aborts when two threads use it at once. Whoever finds the pool busy works alone.
_pool = threading.Lock()


def available() -> int:
    return 1 if forks.in_child else min(torch.get_num_threads(), numba.config.NUMBA_NUM_THREADS)


def run(kernel: int, arguments: tuple[int, ...], scratch: int, scratch_bytes: int, parts: int) -> None:
    """Call the function at address ``kernel`` once for each part, each with its own slice of ``scratch``."""
    if not _pool.acquire(blocking=False):
        KERNEL_CALL(kernel)(*arguments, scratch, 0, 1)
        return
    try:
        threads, spread = torch.get_num_threads(), _spreader()
        users_choice = numba.get_num_threads()
        numba.set_num_threads(available())
        spread(kernel, *arguments, scratch, scratch_bytes, parts)
        numba.set_num_threads(users_choice)
        if torch.get_num_threads() != threads:  # starting Numba's pool resets the OpenMP setting that torch reads
            torch.set_num_threads(threads)
    finally:
        _pool.release()


@emits(nothing)
def _call(code: Code, kernel: Any, arguments: Any) -> None:
    values = [code.b.extract_value(arguments, index) for index in range(len(code.types[1]))]
    kind = ir.FunctionType(ir.VoidType(), [value.type for value in values])
    code.b.call(code.b.inttoptr(kernel, kind.as_pointer()), values)


def _spread(
    kernel: int, plan: int, x: int, y: int, rows: int, stride: int, scratch: int, size: int, parts: int
) -> None:
    for index in numba.prange(parts):
        part = numba.int64(index)
        _call(kernel, (plan, x, y, rows, stride, scratch + part * size, part, parts))


@functools.cache
def _spreader() -> Any:
    return _SPREAD_CALL(compile_function(_spread, types.void(*[types.int64] * 9), "any", parallel=True))
