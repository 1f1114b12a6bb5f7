"""Products with a matrix held in buffers: the ``torch.library`` ops, their derivatives, the choice of backend."""

from gpuproj.ops.backends import backend
from gpuproj.ops.hadamard import hadamard_transform

__all__ = ["backend", "hadamard_transform"]
