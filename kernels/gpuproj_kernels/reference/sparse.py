"""Sparse input: sum the columns of the matrix that each row's nonzeros name."""

from collections.abc import Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

from gpuproj_kernels.reference.blocks import BLOCK_ELEMENTS, sum_dtype
from gpuproj_kernels.reference.columns import Columns, columns_of
from gpuproj_kernels.structures import Hadamard, Matrix, Product

COLUMN_ENTRY_COST = 20  # working out one Hadamard entry costs about as much as transforming this many inputs


def prepare_sparse(matrix: Matrix, multiply: Product) -> Product:
    """The product for CSR input. ``multiply`` is the dense product, for matrices with no cheap columns."""
    columns = columns_of(matrix)

    def product(x: Tensor) -> Tensor:
        (n, d), entries = x.shape, x.values().numel() * matrix.outputs
        if columns is None or (isinstance(matrix, Hadamard) and n * d < COLUMN_ENTRY_COST * entries):
            return _densify_blocks(matrix, multiply, x)
        return _sum_columns(matrix, columns, x)

    return product


def _densify_blocks(matrix: Matrix, multiply: Product, x: Tensor) -> Tensor:
    offsets, inputs, values = x.crow_indices().long(), x.col_indices().long(), x.values()
    y = values.new_empty(x.shape[0], matrix.outputs)
    step = max(1, BLOCK_ELEMENTS // 4 // matrix.inputs)
    for start in range(0, len(y), step):
        edges = offsets[start : start + step + 1]
        part = slice(int(edges[0]), int(edges[-1]))
        block = values.new_zeros(len(edges) - 1, matrix.inputs)
        block.index_put_((torch.repeat_interleave(edges.diff()), inputs[part]), values[part], accumulate=True)
        y[start : start + step] = multiply(block)
    return y


def _sum_columns(matrix: Matrix, columns: Columns, x: Tensor) -> Tensor:
    offsets, inputs, values = x.crow_indices().long(), x.col_indices().long(), x.values()
    wide = sum_dtype(x.device)
    y = values.new_zeros(x.shape[0], matrix.outputs, dtype=wide)
    for part, rows, starts in _blocks_of_nonzeros(offsets, max(1, BLOCK_ELEMENTS // matrix.outputs)):
        distinct, which = inputs[part].unique(return_inverse=True)
        table = columns(distinct).to(wide) - matrix.shift
        y[rows] += F.embedding_bag(which, table, starts, mode="sum", per_sample_weights=values[part].to(wide))
    return y.mul_(matrix.scale).to(x.dtype)


def _blocks_of_nonzeros(offsets: Tensor, step: int) -> Iterator[tuple[slice, slice, Tensor]]:
    """Each block of nonzeros, the rows that it touches, and where those start within it."""
    for start in range(0, int(offsets[-1]), step):
        stop = min(start + step, int(offsets[-1]))
        rows = slice(int(torch.searchsorted(offsets, start, right=True)) - 1, int(torch.searchsorted(offsets, stop)))
        yield slice(start, stop), rows, (offsets[rows] - start).clamp(min=0)
