"""A checked matrix, with the kernels that were prepared for it."""

import functools
from typing import Any

import torch
from torch import Tensor

from gpuproj.dispatch import backends
from gpuproj.dispatch.backends import Choice
from gpuproj.dispatch.kernel_cache import KernelCache, Request
from gpuproj_kernels.reference.blocks import without_autocast
from gpuproj_kernels.structures import Matrix, Product


class Operator(KernelCache):
    """Multiplies plain tensors by one matrix."""

    def __init__(self, matrix: Matrix) -> None:
        super().__init__(matrix.device)
        self.matrix, self.widths = matrix, (matrix.inputs, matrix.outputs)  # of the input, by ``adjoint``

    def kernels(self, backend: str, dtype: torch.dtype, adjoint: bool = False) -> list[str]:
        """The kernels of ``backend`` that can serve this matrix, the preferred one first."""
        return backends.module(backend).kernels(self.matrix.T if adjoint else self.matrix, dtype)

    def alternatives(self, choice: Choice, request: Request) -> list[str]:
        able = self.kernels(choice.backend, *request[1:]) if request[0] is product else []
        return [kernel for kernel in able if kernel != (choice.kernel if choice.kernel in able else able[0])]

    def multiply(self, x: Tensor, adjoint: bool, choice: Choice) -> Tensor:
        """``x`` is ``(..., inputs)`` with any strides."""
        shape = x.shape
        if 0 in shape:
            return x.new_empty(*shape[:-1], self.widths[not adjoint])
        rows = x if len(shape) == 2 else x.reshape(-1, shape[-1])
        y = self.run(choice, (product, x.dtype, adjoint), rows if rows.stride()[1] == 1 else rows.contiguous())
        # Autograd forbids in-place changes to a view that a custom function returns; nn.Linear allows them.
        return y if len(shape) == 2 else y.resize_(*shape[:-1], y.shape[1])

    def multiply_csr(self, x: Tensor, adjoint: bool, choice: Choice) -> Tensor:
        if not x.shape[0]:
            return x.values().new_empty(0, self.widths[not adjoint])
        with without_autocast(x.device):
            return self.run(choice, (_sparse_product, x.dtype, adjoint), x)


def product(operator: Operator, module: Any, kernel: str, dtype: torch.dtype, adjoint: bool) -> Product:
    matrix = operator.matrix.T if adjoint else operator.matrix
    return module.prepare(matrix, dtype, kernel if kernel in module.kernels(matrix, dtype) else "auto")


def _sparse_product(operator: Operator, module: Any, kernel: str, dtype: torch.dtype, adjoint: bool) -> Product:
    matrix = operator.matrix.T if adjoint else operator.matrix
    dense = functools.partial(Operator(matrix).multiply, adjoint=False, choice=Choice(module.NAME, kernel))
    return module.prepare_sparse(matrix, dense)  # most structures never call it, so it is prepared only on demand
