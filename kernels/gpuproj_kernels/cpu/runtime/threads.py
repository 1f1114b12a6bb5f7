"""Runs the parts of a kernel call on several threads.

Kernels are serial C functions that do part p of P, so a result never depends on how many threads there were. They run
on torch's own OpenMP threads, which are often still awake. Numba's threading layers are not used: starting one fixes
multiprocessing's start method, and one of them aborts if two threads enter it.
"""

import ctypes
import functools
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numba
import torch
from llvmlite import ir
from numba import types

from gpuproj_kernels import forks
from gpuproj_kernels.cpu.runtime.compiler import compile_function
from gpuproj_kernels.cpu.runtime.simd import I32, I64, Code, Pointer, call, emits

KERNEL_CALL = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 8)  # plan, x, y, rows, stride, scratch, part, parts
_Job = ctypes.c_int64 * 11


def available() -> int:
    return 1 if forks.in_child else min(torch.get_num_threads(), numba.config.NUMBA_NUM_THREADS)


def run(kernel: int, arguments: tuple[int, ...], scratch: int, scratch_bytes: int, parts: int) -> None:
    """Call the function at address ``kernel`` once for each part, each with its own slice of ``scratch``."""
    if (openmp := _openmp()) is not None:
        parallel, entry, *queries = openmp
        # A team of torch's size, or the runtime would end the spare threads and start them again.
        parallel(entry, _Job(kernel, *arguments, scratch, scratch_bytes, parts, *queries), torch.get_num_threads(), 0)
        return
    run_part = KERNEL_CALL(kernel)  # which lets go of the interpreter's lock
    others = []
    for part in range(1, parts):
        try:
            others.append(_pool().submit(run_part, *arguments, scratch + part * scratch_bytes, part, parts))
        except RuntimeError:  # a pool takes no work once the main thread has ended
            run_part(*arguments, scratch, part, parts)
    try:
        run_part(*arguments, scratch, 0, parts)
    finally:
        for other in others:
            other.result()


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), "gpuproj")


@functools.cache
def _openmp() -> tuple[Any, ...] | None:
    """The entry points of the runtime that torch is linked to, if it has GNU's interface."""
    try:
        library = ctypes.CDLL(str(next(Path(torch.__file__).parent.glob("lib/libtorch_cpu.*"))))
        parallel, queries = library.GOMP_parallel, (library.omp_get_thread_num, library.omp_get_num_threads)
    except (OSError, AttributeError, StopIteration):
        return None
    parallel.restype, parallel.argtypes = None, [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    entry = compile_function(_work, types.void(types.CPointer(types.int64)), "any")
    return parallel, entry, *(ctypes.cast(query, ctypes.c_void_p).value for query in queries)


@emits(lambda _: types.int64)
def _ask(code: Code, query: Any) -> Any:
    return code.b.sext(code.b.call(code.b.inttoptr(query, ir.FunctionType(I32, []).as_pointer()), []), I64)


def _work(job: Pointer) -> None:
    """What each thread of the team does. It may be smaller than was asked for."""
    scratch, size, parts = job[6], job[7], job[8]
    for part in range(_ask(job[9]), parts, _ask(job[10])):
        call(job[0], (job[1], job[2], job[3], job[4], job[5], scratch + part * size, part, parts))
