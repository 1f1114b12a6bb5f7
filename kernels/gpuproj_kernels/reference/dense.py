"""The dense baseline: torch's own matmul, kept at full precision."""

import torch
import torch.nn.functional as F
from torch import Tensor

from gpuproj_kernels.reference.precision import strict
from gpuproj_kernels.structures import Dense, Product


def weight(matrix: Dense) -> Tensor:
    """S as fp32 ``(outputs, inputs)``, without a copy."""
    stored = matrix.float_bits.view(torch.float32)
    return stored.T if matrix.transposed else stored


def prepare(matrix: Dense, dtype: torch.dtype) -> Product:
    entries = weight(matrix)

    def product(x: Tensor) -> Tensor:
        with strict(x.device) as wide:
            wide = torch.promote_types(wide, dtype)
            return (
                F.linear(x, entries)
                if dtype == wide == torch.float32
                else F.linear(x.to(wide), entries.to(wide)).to(dtype)
            )

    return product


def traceable(matrix: Dense, x: Tensor) -> Tensor:
    """``x @ S.T`` in standard ops. ONNX before opset 26 has no bit cast, so the fields are decoded by arithmetic."""
    bits = matrix.float_bits.long()
    magnitude = bits % 2**31
    exponent = magnitude // 2**23
    fraction = (magnitude % 2**23 + (exponent > 0) * 2**23).to(x.dtype) * 2.0**-23
    entries = torch.where(bits < 0, -fraction, fraction) * 2.0 ** (exponent.clamp(min=1) - 127).to(x.dtype)
    return x @ (entries if matrix.transposed else entries.T)
