"""Triton kernels, for CUDA and ROCm, and for Triton's interpreter on CPU tensors."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from gpuproj_kernels.gpu import bits, derived, factored, gather, gather_direct, hadamard, rotation
from gpuproj_kernels.gpu.runtime.devices import INTERPRETED, Device, describe, standing_in
from gpuproj_kernels.gpu.runtime.launch import fitting
from gpuproj_kernels.gpu.sketch import add_sketch, add_sketches
from gpuproj_kernels.gpu.transform import tensor_cores
from gpuproj_kernels.layouts import Discrete
from gpuproj_kernels.reference import dense, prepare_sparse
from gpuproj_kernels.structures import Dense, Factored, Hadamard, Matrix, Product, Rotation

__all__ = ["INTERPRETED", "add_sketch", "add_sketches", "kernels", "prepare", "prepare_sparse"]

NAME = "triton"
BLOCK_VALUES = 1 << 24  # that are worked on at a time: enough to fill a card
_KERNELS: dict[str, Callable[..., Product]] = {
    "gather": gather.prepare,
    "gather_direct": gather_direct.prepare,
    "bits": bits.prepare,
    "hadamard": hadamard.prepare,
    "factored": factored.prepare,
    "rotation": rotation.prepare,
    "tensor_cores": tensor_cores.prepare,
    "dense": lambda matrix, dtype, device: dense.prepare(matrix, dtype),
    "derived_dense": derived.prepare,
}
_ROUNDING = {"tensor_cores": 1, "derived_dense": 2}


def _cycles(matrix: Matrix, dtype: torch.dtype, device: Device) -> dict[str, float]:
    """For each kernel that can serve, the floor of one row's work on an SM, in a large batch."""
    moving = (matrix.inputs + matrix.outputs) * dtype.itemsize / device.memory_bytes
    if isinstance(matrix, Factored):
        return {"factored": moving}
    if isinstance(matrix, Discrete):
        work = {"gather": gather.cycles(matrix, dtype, device), "bits": bits.cycles(matrix, dtype, device)}
    elif isinstance(matrix, Hadamard):
        work = {"hadamard": hadamard.cycles(matrix, dtype, device)}
    elif isinstance(matrix, Rotation):
        work = {"rotation": rotation.cycles(matrix, dtype, device)}
    else:  # half rows are widened first
        work = {"dense": 5 * moving + device.cycles(dtype, additions=matrix.inputs * matrix.outputs)}
    if isinstance(matrix, Hadamard | Rotation) and tensor_cores.serves(matrix, dtype, device):
        work["tensor_cores"] = tensor_cores.cycles(matrix, dtype, device)
    if isinstance(matrix, Rotation | Dense) and derived.serves(matrix, dtype, device):
        work["derived_dense"] = derived.cycles(matrix, dtype, device)
    # Among kernels that memory bounds, the one with the most slack wins, but those that round more come last.
    cycles = {name: max(cost, moving + 1e-3 * (_ROUNDING.get(name, 0) * moving + cost)) for name, cost in work.items()}
    if isinstance(matrix, Discrete) and not matrix.shift:  # centering reads every input
        sectors = matrix.nonzeros * gather_direct.SECTOR_BYTES
        cycles["gather_direct"] = 0 if sectors <= matrix.inputs * dtype.itemsize else math.inf
    return cycles


def kernels(matrix: Matrix, dtype: torch.dtype) -> list[str]:
    """The kernels that can multiply by ``matrix``, the lowest floor first. This is the whole rule of choice."""
    cycles = _cycles(matrix, dtype, describe(matrix.device))
    return sorted(cycles, key=cycles.__getitem__)


def prepare(matrix: Matrix, dtype: torch.dtype, kernel: str) -> Product:
    plan = _KERNELS[kernels(matrix, dtype)[0] if kernel == "auto" else kernel]
    return fitting(partial(plan, matrix, dtype), describe(matrix.device))


def plain_tier(place: torch.device) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """A decorator, under which kernels are compiled as plain Triton."""
    return standing_in(replace(describe(place), gluon=False))
