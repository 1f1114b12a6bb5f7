"""The codes of ``reference.codes``."""

from gpuproj_kernels.gpu.codes.decoding import decoder
from gpuproj_kernels.gpu.codes.encoding import encoder
from gpuproj_kernels.gpu.codes.rotated import fused
from gpuproj_kernels.gpu.codes.scan import scanner
from gpuproj_kernels.gpu.runtime.devices import INTERPRETED

__all__ = ["decoder", "encoder", "fused", "scanner"]

WAITS = INTERPRETED  # for a kernel's result anyway, so a check may read it
