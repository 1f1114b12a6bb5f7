"""Triton kernels, for CUDA and ROCm, and for Triton's interpreter on CPU tensors."""

import math
from collections.abc import Callable
from functools import partial

import torch

from gpuproj_kernels import reference
from gpuproj_kernels.gpu import bits, gather, hadamard, rotation
from gpuproj_kernels.gpu.device import INTERPRETED, Device, describe
from gpuproj_kernels.gpu.sketch import add_sketch
from gpuproj_kernels.layouts import Discrete, density
from gpuproj_kernels.reference import dense, prepare_sparse
from gpuproj_kernels.structures import Matrix, Product

__all__ = ["INTERPRETED", "add_sketch", "kernels", "prepare", "prepare_sparse"]

_KERNELS: dict[str, Callable[..., Product]] = {
    "gather": gather.prepare,
    "gather_direct": partial(gather.prepare, on_chip=False),
    "bits": bits.prepare,
    "hadamard": hadamard.prepare,
    "rotation": rotation.prepare,
    "dense": dense.prepare,
}

# The density at which tl.dot overtakes a gather from shared memory, derived from an A100's peak rates.
DENSE_FROM = {torch.float16: 0.015, torch.bfloat16: 0.015, torch.float32: 0.04, torch.float64: 0.1}
DENSE_FROM_WITHOUT_TENSOR_CORES = 0.25
SECTOR_BYTES = 32  # the least that a scattered load fetches


def _dense_from(dtype: torch.dtype, device: Device) -> float:
    if dtype == torch.float64 and not device.fp64_tensor_cores:
        return math.inf  # such cards are slow at fp64, so the fewest additions win
    return DENSE_FROM[dtype] if device.tensor_cores else DENSE_FROM_WITHOUT_TENSOR_CORES


def kernels(matrix: Matrix, dtype: torch.dtype) -> list[str]:
    """The kernels that can multiply by ``matrix``, the preferred one first. This is the whole rule of choice."""
    if not isinstance(matrix, Discrete):
        return reference.kernels(matrix, dtype)
    able = ["gather", "bits"] if matrix.shift else ["gather", "bits", "gather_direct"]  # centering reads every input
    if density(matrix) >= _dense_from(dtype, describe(matrix.device)):
        best = "bits"
    elif "gather_direct" in able and matrix.nonzeros * SECTOR_BYTES <= matrix.inputs * dtype.itemsize:
        best = "gather_direct"
    else:
        best = "gather"
    return sorted(able, key=lambda name: name != best)


def prepare(matrix: Matrix, dtype: torch.dtype, kernel: str) -> Product:
    return _KERNELS[kernels(matrix, dtype)[0] if kernel == "auto" else kernel](matrix, dtype)
