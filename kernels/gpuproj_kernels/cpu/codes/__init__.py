"""The codes of ``reference.codes``."""

from gpuproj_kernels.cpu.codes.decoding import costs, values
from gpuproj_kernels.cpu.codes.encoding import encode
from gpuproj_kernels.cpu.codes.rotated import fused

__all__ = ["costs", "encode", "fused", "values"]
