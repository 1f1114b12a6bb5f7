"""Numba kernels with explicit vectors and threads."""

from typing import Any

import torch
from torch import Tensor

from gpuproj_kernels import reference
from gpuproj_kernels.cpu import bits, bits_avx512, gather, hadamard, rotation, sketch
from gpuproj_kernels.cpu.compiler import converts_fp16, has_avx512
from gpuproj_kernels.cpu.sparse import prepare_sparse
from gpuproj_kernels.layouts import Discrete
from gpuproj_kernels.structures import Matrix, Product, Sketch

__all__ = ["add_sketch", "kernels", "prepare", "prepare_sparse"]


def _modules(dtype: torch.dtype) -> dict[str, Any]:
    in_registers = has_avx512() and dtype != torch.float64
    return {"gather": gather, "bits": bits_avx512 if in_registers else bits, "hadamard": hadamard, "rotation": rotation}


def kernels(matrix: Matrix, dtype: torch.dtype) -> list[str]:
    """The kernels that can multiply by ``matrix``, the cheapest first."""
    if not isinstance(matrix, Discrete):
        return reference.kernels(matrix, dtype)
    return sorted(["gather", "bits"], key=lambda name: _modules(dtype)[name].tile_cycles(matrix))


def prepare(matrix: Matrix, dtype: torch.dtype, kernel: str) -> Product:
    if kernel not in _modules(dtype):
        return reference.prepare(matrix, dtype, kernel)
    if dtype == torch.float16 and not converts_fp16():
        widened = prepare(matrix, torch.float32, kernel)
        return lambda x: widened(x.float()).half()
    return _modules(dtype)[kernel].prepare(matrix, dtype)


def add_sketch(spec: Sketch, x: Tensor, position: int, total: Tensor) -> None:
    backend = reference if x.dtype == torch.float16 and not converts_fp16() else sketch
    backend.add_sketch(spec, x, position, total)
