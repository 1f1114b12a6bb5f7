"""Sparse input: sum the columns of the matrix that each row's nonzeros name.

Blocks are planned on the host from one copy of the offsets, so a GPU is waited for once, however many there are.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from gpuproj_kernels.reference import gather
from gpuproj_kernels.reference.blocks import BLOCK_ELEMENTS, sum_dtype
from gpuproj_kernels.reference.columns import Columns, columns_of
from gpuproj_kernels.structures import Hadamard, Matrix, Product, SignedLists, host

COLUMN_ENTRY_COST = 20  # working out one Hadamard entry costs about as much as transforming this many inputs


def prepare_sparse(matrix: Matrix, multiply: Product) -> Product:
    """The product for CSR input. ``multiply`` is the dense product, for matrices with no cheap columns."""
    if isinstance(matrix, SignedLists):
        lists = gather.lists_by_output(matrix.T)
        return lambda x: _add_entries(matrix, *lists, x)
    columns = columns_of(matrix)

    def product(x: Tensor) -> Tensor:
        (n, d), entries = x.shape, x.values().numel() * matrix.outputs
        if columns is None or (isinstance(matrix, Hadamard) and n * d < COLUMN_ENTRY_COST * entries):
            return _multiply_densified(matrix, multiply, x)
        return _sum_columns(matrix, columns, x)

    return product


def _parts(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The row, the column and the value of each nonzero."""
    values = x.values()
    return (
        torch.repeat_interleave(x.crow_indices().long().diff(), output_size=len(values)),
        x.col_indices().long(),
        values,
    )


def densified(x: Tensor, step: int) -> Iterator[Tensor]:
    """The rows of a CSR tensor, at most ``step`` at a time."""
    offsets, (rows, inputs, values) = host(x.crow_indices()), _parts(x)
    for start in range(0, x.shape[0], step):
        edges = offsets[start : start + step + 1]
        part, block = slice(int(edges[0]), int(edges[-1])), values.new_zeros(len(edges) - 1, x.shape[1])
        yield block.index_put_((rows[part] - start, inputs[part]), values[part], accumulate=True)


def _multiply_densified(matrix: Matrix, multiply: Product, x: Tensor) -> Tensor:
    y, step = x.values().new_empty(x.shape[0], matrix.outputs), max(1, BLOCK_ELEMENTS // 4 // matrix.inputs)
    for start, block in zip(range(0, len(y), step), densified(x, step), strict=True):
        y[start : start + step] = multiply(block)
    return y


def _add_entries(matrix: Matrix, starts: Tensor, outputs: Tensor, signs: Tensor, x: Tensor) -> Tensor:
    """One term for each entry in each nonzero's column. On a GPU, ``index_put_`` sorts them: no atomics."""
    rows, inputs, values = _parts(x)
    values = values.to(sum_dtype(x.device))
    y, lengths = values.new_zeros(x.shape[0], matrix.outputs), starts[inputs + 1] - starts[inputs]
    ends = lengths.cumsum(0)
    before, shifts = np.append(0, host(ends)), starts[inputs + 1] - ends
    cuts = np.searchsorted(before, np.arange(0, before[-1], BLOCK_ELEMENTS // 2)).tolist()
    for first, last in pairwise([*cuts, len(values)]):
        terms = torch.arange(before[first], before[last], device=x.device)
        owners = first + torch.repeat_interleave(lengths[first:last], output_size=len(terms))
        places = terms + shifts[owners]
        y.index_put_((rows[owners], outputs[places].long()), values[owners] * signs[places], accumulate=True)
    if matrix.shift:
        y = y - matrix.shift * values.new_zeros(len(y)).index_put((rows,), values, accumulate=True)[:, None]
    return y.mul_(matrix.scale).to(x.dtype)


def _sum_columns(matrix: Matrix, columns: Columns, x: Tensor) -> Tensor:
    offsets, inputs, values = x.crow_indices().long(), x.col_indices().long(), x.values()
    edges, wide, step = host(offsets), sum_dtype(x.device), max(1, BLOCK_ELEMENTS // matrix.outputs)
    y = values.new_zeros(x.shape[0], matrix.outputs, dtype=wide)
    for start in range(0, len(values), step):
        stop = min(start + step, len(values))
        rows = slice(int(edges.searchsorted(start, "right")) - 1, int(edges.searchsorted(stop)))
        wanted, which = inputs[start:stop], torch.arange(stop - start, device=x.device)
        if x.is_cpu:  # elsewhere, counting the distinct columns would wait for the device
            wanted, which = map(torch.from_numpy, np.unique(host(wanted), return_inverse=True))
        table, starts = columns(wanted).to(wide) - matrix.shift, (offsets[rows] - start).clamp(min=0)
        y[rows] += F.embedding_bag(which, table, starts, mode="sum", per_sample_weights=values[start:stop].to(wide))
    return y.mul_(matrix.scale).to(x.dtype)
