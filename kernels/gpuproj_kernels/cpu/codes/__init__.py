"""The codes of ``reference.codes``."""

from gpuproj_kernels.cpu.codes.decoding import decoder
from gpuproj_kernels.cpu.codes.encoding import encoder
from gpuproj_kernels.cpu.codes.rotated import fused
from gpuproj_kernels.cpu.codes.scan import scanner

__all__ = ["decoder", "encoder", "fused", "scanner"]

WAITS = True  # for a kernel's result anyway, so a check may read it
