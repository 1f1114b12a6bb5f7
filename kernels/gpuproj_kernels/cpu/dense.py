"""The dense baseline: torch's matmul, except for one row of a small matrix, where calling BLAS costs the most."""

import functools

import numpy as np
import torch
from torch import Tensor

from gpuproj_kernels.cpu.runtime.launch import Launcher
from gpuproj_kernels.cpu.runtime.simd import (
    LANES,
    Plan,
    Pointer,
    at,
    load,
    load_first,
    multiply_add,
    pointer,
    put,
    splat,
    sum_lanes,
)
from gpuproj_kernels.reference import dense
from gpuproj_kernels.structures import Dense, Product, host

SMALL_ENTRIES, SMALL_INPUTS = 1 << 17, 1 << 13  # within a second-level cache, and short enough for plain fp32 sums


def prepare(matrix: Dense, dtype: torch.dtype) -> Product:
    matmul, d, m = dense.prepare(matrix, dtype), matrix.inputs, matrix.outputs
    if matrix.transposed or dtype != torch.float32 or d * m > SMALL_ENTRIES or d > SMALL_INPUTS:
        return matmul
    launcher = functools.cache(
        lambda: Launcher(dense_row, dtype, 0, inputs=d, outputs=m, entries=host(matrix.float_bits))
    )

    def product(x: Tensor) -> Tensor:
        return launcher().multiply(x, m, 1, 0) if x.shape[0] == 1 else matmul(x)

    return product


def dense_row(plan: Plan, x: Pointer, y: Pointer, n: int, stride: int, scratch: int, part: int, parts: int) -> None:
    d = plan.inputs
    whole = d - d % (2 * LANES)
    for output in range(plan.outputs):
        row = at(pointer(plan.entries, np.float32), output * d)
        even = odd = splat(x, 0)
        for i in range(0, whole, 2 * LANES):
            even = multiply_add(load(x, i), load(row, i), even)
            odd = multiply_add(load(x, i + LANES), load(row, i + LANES), odd)
        for i in range(whole, d, LANES):
            even = multiply_add(load_first(x, i, d - i), load_first(row, i, d - i), even)
        put(y, output, sum_lanes(even + odd))
