"""A checked matrix with the kernels prepared for it, and the cache that keeps it in step with its buffers.

Kernels read a private copy of the buffers, so nothing done to a layer can make them read out of bounds. Every
call compares the buffers' addresses and version counters. On the CPU it also compares their leading bytes,
which catches writes through ``.data`` or NumPy. Only a real change of content rebuilds anything.
"""

import contextlib
import ctypes
import functools
import weakref
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from gpuproj.ops import backends
from gpuproj.ops.backends import Choice
from gpuproj.ops.recipe import decode
from gpuproj_kernels.structures import Matrix, Product

COMPARED_BYTES = 1 << 14  # of each buffer on every CPU call: more would push the interpreter out of the cache


class Operator:
    """Multiplies plain tensors by one matrix. It knows nothing of autograd."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = matrix
        self._products: dict[tuple[Any, ...], Product] = {}
        self._proven: dict[tuple[Choice, torch.dtype, bool], Product] = {}  # those that have run, by request

    def kernels(self, backend: str, dtype: torch.dtype, adjoint: bool = False) -> list[str]:
        """The kernels of ``backend`` that can serve this matrix, the preferred one first."""
        return backends.module(backend).kernels(self.matrix.T if adjoint else self.matrix, dtype)

    def product(self, backend: str, kernel: str, dtype: torch.dtype, adjoint: bool, sparse: bool = False) -> Product:
        key = backend, kernel, dtype, adjoint, sparse
        if key not in self._products:
            _refuse_during_capture(self.matrix.device)
            matrix, module = self.matrix.T if adjoint else self.matrix, backends.module(backend)
            with torch.inference_mode(False):  # what is derived now may be used in training later
                if sparse:  # most structures never call the dense product, so it is prepared only on demand
                    product = module.prepare_sparse(matrix, _DenseOnDemand(matrix, backend, kernel))
                else:
                    able = self.kernels(backend, dtype, adjoint)
                    product = module.prepare(matrix, dtype, kernel if kernel in able else "auto")
            self._products[key] = product
        return self._products[key]

    def multiply(self, x: Tensor, adjoint: bool, choice: Choice) -> Tensor:
        """``x`` is ``(..., inputs)`` with any strides."""
        shape = x.shape
        if 0 in shape:
            return x.new_empty(*shape[:-1], self.matrix.inputs if adjoint else self.matrix.outputs)
        rows = x if len(shape) == 2 else x.reshape(-1, shape[-1])
        if rows.stride()[1] != 1:
            rows = rows.contiguous()
        key, y = (choice, x.dtype, adjoint), None
        if key in self._proven and not torch._C._is_any_autocast_enabled():
            try:  # noqa: SIM105  # a context manager would slow small calls
                y = self._proven[key](rows)
            except Exception:
                pass  # a new batch size can need a kernel that does not compile; the full route deals with that
        if y is None:
            y = self._run(rows, adjoint, choice, sparse=False)
        # Autograd forbids in-place changes to a view that a custom function returns; nn.Linear allows them.
        return y if len(shape) == 2 else y.resize_(*shape[:-1], y.shape[1])

    def multiply_csr(self, x: Tensor, adjoint: bool, choice: Choice) -> Tensor:
        if not x.shape[0]:
            return x.values().new_empty(0, self.matrix.inputs if adjoint else self.matrix.outputs)
        return self._run(x, adjoint, choice, sparse=True)

    def _run(self, rows: Tensor, adjoint: bool, choice: Choice, sparse: bool) -> Tensor:
        def attempt(backend: str) -> Tensor:
            product = self.product(backend, choice.kernel, rows.dtype, adjoint, sparse)
            y = product(rows)
            if not sparse:
                self._proven[choice, rows.dtype, adjoint] = product
            return y

        with without_autocast(rows):
            return backends.run(choice, self.matrix.device, attempt)


class _DenseOnDemand:
    def __init__(self, matrix: Matrix, backend: str, kernel: str) -> None:
        self._product = functools.partial(Operator(matrix).product, backend, kernel)

    def __call__(self, x: Tensor) -> Tensor:
        return self._product(x.dtype, False)(x)


def without_autocast(x: Tensor) -> contextlib.AbstractContextManager[Any]:
    return (
        torch.autocast(x.device.type, enabled=False)
        if torch._C._is_any_autocast_enabled()
        else contextlib.nullcontext()
    )


def _refuse_during_capture(device: torch.device) -> None:
    if backends.capturing(device):
        raise RuntimeError("a projection cannot be set up during CUDA graph capture: run the same call once before")


class _Entry:
    """The operator for one set of buffers, and what is needed to notice that they changed."""

    def __init__(self, recipe: str, buffers: Sequence[Tensor]) -> None:
        form = decode(recipe)
        with torch.inference_mode(False):
            self.copies = [buffer.clone(memory_format=torch.contiguous_format) for buffer in buffers]
        self.operator = Operator(form.checked_matrix(self.copies[0], self.copies[1:]))
        self.stamp: list[Any] = []
        self.leading_bytes: list[bytearray] = []
        self.views: list[Any] = []
        self.watchers: list[Any] = []

    def holds(self, buffers: Sequence[Tensor]) -> bool:
        pairs = zip(buffers, self.copies, strict=True)
        return all((a.dtype, a.device) == (b.dtype, b.device) and torch.equal(a, b) for a, b in pairs)

    def watch(self, key: tuple[int, str], buffers: Sequence[Tensor]) -> None:
        """A freed address can be reused, so the entry goes when any of the buffers' memory does."""
        self.watchers = [weakref.ref(buffer.untyped_storage(), lambda _: _entries.pop(key, None)) for buffer in buffers]
        self.views = [  # raw, so that they keep no buffer alive
            (ctypes.c_char * min(buffer.nbytes, COMPARED_BYTES)).from_address(buffer.data_ptr())
            for buffer in buffers
            if buffer.is_cpu and buffer.is_contiguous()
        ]
        self.leading_bytes = [bytearray(view) for view in self.views]  # a bytearray compares by memcmp
        self.stamp = _stamp(buffers)


_entries: dict[tuple[int, str], _Entry] = {}


def _stamp(buffers: Sequence[Tensor]) -> list[Any]:
    try:
        return [(buffer.data_ptr(), buffer._version, buffer.nbytes) for buffer in buffers]
    except RuntimeError:  # tensors made under inference_mode count no versions
        return [(buffer.data_ptr(), buffer.is_inference() or buffer._version, buffer.nbytes) for buffer in buffers]


def lookup(recipe: str, buffers: Sequence[Tensor]) -> Operator:
    """The operator for the buffers as they are now: the spec, then those that the recipe names."""
    stamp = _stamp(buffers)
    key = stamp[0][0], recipe
    entry = _entries.get(key)
    if entry is not None and entry.stamp == stamp and entry.leading_bytes == entry.views:
        return entry.operator
    if any(buffer.is_meta for buffer in buffers):
        raise ValueError("the layer is on the meta device: call to_empty(), then load a state or reset_parameters()")
    _refuse_during_capture(buffers[0].device)
    if entry is None or not entry.holds(buffers):  # DDP rewrites buffers with the same values at every step
        entry = _Entry(recipe, buffers)
    entry.watch(key, buffers)
    _entries[key] = entry
    return entry.operator


def forget(recipe: str, spec: Tensor) -> None:
    """Make the next call reread the buffers, whatever their version counters say."""
    _entries.pop((spec.data_ptr(), recipe), None)
