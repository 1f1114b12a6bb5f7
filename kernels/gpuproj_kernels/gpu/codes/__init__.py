"""The codes of ``reference.codes``."""

from gpuproj_kernels.gpu.codes.decoding import costs, values
from gpuproj_kernels.gpu.codes.encoding import encode
from gpuproj_kernels.gpu.codes.rotated import fused

__all__ = ["costs", "encode", "fused", "values"]
