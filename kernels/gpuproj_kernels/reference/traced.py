"""Every product as one expression of standard ops, for tracers that cannot see into a kernel."""

import torch
from torch import Tensor

from gpuproj_kernels.reference import bits, dense, gather, hadamard, rotation
from gpuproj_kernels.reference.blocks import finish
from gpuproj_kernels.structures import BitMatrix, Dense, Hadamard, Matrix, Rotation, SignedLists

_MODULES = {SignedLists: gather, BitMatrix: bits, Hadamard: hadamard, Rotation: rotation, Dense: dense}


def multiply(matrix: Matrix, x: Tensor) -> Tensor:
    """The whole product, on the last axis. Memory is not bounded. Centering cancels, so it alone is done in fp64."""
    rows = torch.atleast_2d(x).flatten(0, -2)  # reshaping a slice would make torch 2.9 rule out a batch of one
    wide = rows.to(torch.float64 if matrix.shift else torch.promote_types(x.dtype, torch.float32))
    y = finish(matrix, wide, _MODULES[type(matrix)].traceable(matrix, wide)).to(x.dtype)
    return y.reshape(*x.shape[:-1], y.shape[-1])
