"""One file for each ``torch.library`` op, and their derivatives."""

import functools

from gpuproj.dispatch.backends import backend
from gpuproj.ops.hadamard import hadamard_transform
from gpuproj_kernels import _moved

__all__ = ["backend", "hadamard_transform"]
__getattr__ = functools.partial(_moved.attribute, __name__)
