"""A checked matrix, with the kernels that were prepared for it."""

import functools
from typing import Any

import torch
from torch import Tensor

from gpuproj.dispatch import backends, cuda_graphs
from gpuproj.dispatch.backends import Choice
from gpuproj_kernels.reference.blocks import without_autocast
from gpuproj_kernels.structures import Matrix, Product


class Operator:
    """Multiplies plain tensors by one matrix. It knows nothing of autograd."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix, self.device, self.kind = matrix, matrix.device, matrix.device.type
        self.widths = matrix.inputs, matrix.outputs  # of the input, by ``adjoint``
        self.serving: dict[tuple[Choice, torch.dtype, bool], tuple[Product, Choice]] = {}
        """For each request, the product that last served it, and its backend and kernel."""
        self.derived: dict[tuple[Any, ...], Any] = {}
        """What others have prepared from the matrix, which should go when it does."""
        self._products: dict[tuple[Any, ...], Product] = {}
        self._failed: set[tuple[Any, ...]] = set()

    def kernels(self, backend: str, dtype: torch.dtype, adjoint: bool = False) -> list[str]:
        """The kernels of ``backend`` that can serve this matrix, the preferred one first."""
        return backends.module(backend).kernels(self.matrix.T if adjoint else self.matrix, dtype)

    def product(self, backend: str, kernel: str, dtype: torch.dtype, adjoint: bool, sparse: bool = False) -> Product:
        if kernel != "auto" and kernel not in self.kernels(backend, dtype, adjoint):
            kernel = "auto"
        key = backend, kernel, dtype, adjoint, sparse
        if key not in self._products:
            matrix, module = self.matrix.T if adjoint else self.matrix, backends.module(backend)
            if sparse:  # most structures never call the dense product, so it is prepared only on demand
                build = functools.partial(module.prepare_sparse, matrix, _DenseOnDemand(matrix, backend, kernel))
            else:
                build = functools.partial(module.prepare, matrix, dtype, kernel)
            self._products.setdefault(key, cuda_graphs.set_up(self.device, build))
        return self._products[key]

    def multiply(self, x: Tensor, adjoint: bool, choice: Choice) -> Tensor:
        """``x`` is ``(..., inputs)`` with any strides."""
        shape = x.shape
        if 0 in shape:
            return x.new_empty(*shape[:-1], self.widths[not adjoint])
        rows = x if len(shape) == 2 else x.reshape(-1, shape[-1])
        if rows.stride()[1] != 1:
            rows = rows.contiguous()
        if self.kind == "cuda" and cuda_graphs.capturing(self.device):
            cuda_graphs.captured.add(self)
        served = self.serving.get((choice, x.dtype, adjoint))
        try:
            y = served[0](rows) if served else None
        except Exception:  # a new batch can need a kernel that does not compile
            backends.LOG.debug("trying a failed product again, to choose its successor", exc_info=True)
            y = None
        if y is None:
            y = self._run(rows, adjoint, choice, sparse=False)
        # Autograd forbids in-place changes to a view that a custom function returns; nn.Linear allows them.
        return y if len(shape) == 2 else y.resize_(*shape[:-1], y.shape[1])

    def multiply_csr(self, x: Tensor, adjoint: bool, choice: Choice) -> Tensor:
        if not x.shape[0]:
            return x.values().new_empty(0, self.widths[not adjoint])
        with without_autocast(x.device):
            return self._run(x, adjoint, choice, sparse=True)

    def _run(self, rows: Tensor, adjoint: bool, choice: Choice, sparse: bool) -> Tensor:
        def attempt(route: Choice) -> Tensor:
            product = self.product(*route, rows.dtype, adjoint, sparse)
            y = product(rows)
            if not sparse:
                self.serving[choice, rows.dtype, adjoint] = product, route
            return y

        def others(backend: str) -> list[str]:
            able = [] if sparse else self.kernels(backend, rows.dtype, adjoint)
            tried = [choice.kernel] if choice.kernel in able else able[:1]
            return [kernel for kernel in able if kernel not in tried]

        return backends.run(choice, self.device, attempt, others, self._failed, (rows.dtype, adjoint, sparse))


class _DenseOnDemand:
    def __init__(self, matrix: Matrix, backend: str, kernel: str) -> None:
        self._product = functools.partial(Operator(matrix).product, backend, kernel)

    def __call__(self, x: Tensor) -> Tensor:
        return self._product(x.dtype, False)(x)
