"""Bit matrix: ``y = scale * (x @ unpack(bits).T - shift * x.sum(1, keepdim=True))``, by ``matmul``.

The shift, rounded to a multiple of 1/256, is folded into the entries, which stay exact in bf16. Only the small rest
is subtracted at the end, so centering hardly cancels.
"""

import numpy as np
import torch
import triton.language as tl

from gpuproj_kernels.gpu import matmul
from gpuproj_kernels.gpu.runtime.devices import Device
from gpuproj_kernels.gpu.runtime.launch import upload
from gpuproj_kernels.layouts import Discrete, padded
from gpuproj_kernels.structures import Product, ceil_div


def _coarse_shift(matrix: Discrete) -> float:
    return round(matrix.shift * 256) / 256 if abs(matrix.shift) <= 1 and not matrix.signed else 0.0


def cycles(matrix: Discrete, dtype: torch.dtype, device: Device) -> float:
    """The floor of one row's work on an SM, memory apart."""
    block = matmul.block_of(matrix.outputs, dtype, device)
    products = matrix.inputs * ceil_div(matrix.outputs, block) * block
    if dtype == torch.float64 or not device.macs:
        return device.cycles(dtype, additions=products / (2 if device.fp64_tensor_cores else 1))
    terms = 3 if dtype == torch.float32 else 1
    unpacking, summing = terms * (0.06 + 0.026 * matrix.signed), 0.07 * (matrix.shift != _coarse_shift(matrix))
    splitting = 0.13 * (terms > 1)
    return device.cycles(dtype, macs=terms * products, others=products * (unpacking + summing + splitting))


def _even_bits_first(words: np.ndarray) -> np.ndarray:
    """Move bit 2i of each 32-bit word to place i, and bit 2i + 1 to place i + 16."""
    for distance, mask in ((1, 0x22222222), (2, 0x0C0C0C0C), (4, 0x00F000F0), (8, 0x0000FF00)):
        swapped = (words ^ words >> distance) & mask
        words ^= swapped ^ swapped << distance
    return words


def prepare(matrix: Discrete, dtype: torch.dtype, device: Device) -> Product:
    planes = _even_bits_first(padded(matrix.bit_planes(), 4).view("<u4")).view(np.int32)
    table = upload(padded(planes.transpose(2, 0, 1), matmul.block_of(matrix.outputs, dtype, device)), matrix.device)
    coarse = _coarse_shift(matrix)
    half = torch.float16 if matmul.operand_type(dtype, device) == tl.float16 else torch.bfloat16
    entries = torch.tensor([0 - coarse, 1 - coarse, -1][: 1 + len(planes)], dtype=half, device="cpu")
    absent, *present = entries.view(torch.uint16).tolist()
    both = int(np.uint32(absent * 0x10001).view(np.int32))
    codes = (both, *(code - absent for code in present))
    return matmul.bind(matrix, dtype, device, table, codes, scale=matrix.scale, fine_shift=matrix.shift - coarse)
