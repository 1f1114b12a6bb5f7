"""A small matrix written out, for half-precision rows that the tensor cores finish sooner than its structure does.

From 128 outputs up an entry is one half value, whose roundings average out to less than half of the error that is
allowed. With fewer it is the sum of two, and ``matmul`` adds both products in fp32. The table is never saved.
"""

import math

import torch

from gpuproj_kernels import reference
from gpuproj_kernels.gpu import matmul
from gpuproj_kernels.gpu.runtime.devices import Device
from gpuproj_kernels.structures import Matrix, Product, ceil_div

FEW_OUTPUTS = 128
MOST_BYTES = 4 << 20
LARGEST_ENTRY = 256  # in fp16, so that the second term stays above its subnormals. In bf16 the sums could overflow


def _shape(matrix: Matrix, dtype: torch.dtype, device: Device) -> tuple[int, int]:
    block = matmul.block_of(matrix.outputs, dtype, device)
    return ceil_div(matrix.outputs, block) * block, ceil_div(matrix.inputs, 32) * 32


def _terms(matrix: Matrix) -> int:
    return 1 if matrix.outputs >= FEW_OUTPUTS else 2


def serves(matrix: Matrix, dtype: torch.dtype, device: Device) -> bool:
    outputs, inputs = _shape(matrix, dtype, device)
    return dtype.itemsize == 2 and device.macs > 0 and 2 * _terms(matrix) * outputs * inputs <= MOST_BYTES


def cycles(matrix: Matrix, dtype: torch.dtype, device: Device) -> float:
    """The floor of one row's work on an SM, memory apart."""
    products = _terms(matrix) * math.prod(_shape(matrix, dtype, device))
    return device.cycles(dtype, macs=products, shared=products / 8)


def prepare(matrix: Matrix, dtype: torch.dtype, device: Device) -> Product:
    entries = torch.zeros(_shape(matrix, dtype, device), dtype=torch.float32, device=matrix.device)
    entries[: matrix.outputs, : matrix.inputs] = reference.to_dense(matrix, torch.float32)
    scale = (float(entries.abs().max()) / LARGEST_ENTRY or 1.0) if dtype == torch.float16 else 1.0
    high = entries.div_(scale).to(dtype)
    terms = torch.stack([high, (entries - high).to(dtype)][: _terms(matrix)])
    table = terms.unflatten(2, (-1, 32)).permute(2, 0, 1, 3)
    table = table.cpu().contiguous().to(matrix.device)  # blocking, so that any stream may read it
    return matmul.bind(matrix, dtype, device, table, None, scale=scale, fine_shift=0.0)
