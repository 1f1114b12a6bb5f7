"""Signed lists: each output is a signed sum of the inputs that it lists."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from gpuproj_kernels.reference.blocks import RUN, in_row_blocks
from gpuproj_kernels.structures import Product, SignedLists, host


def lists_by_output(matrix: SignedLists) -> tuple[Tensor, Tensor, Tensor]:
    """``(offsets, inputs, signs)``, with output i's entries at ``offsets[i]:offsets[i + 1]``."""
    outputs, inputs, signs = matrix.entries()
    order = np.argsort(outputs, kind="stable")
    offsets = np.append(0, np.cumsum(np.bincount(outputs, minlength=matrix.outputs)))
    return (
        torch.from_numpy(offsets).to(matrix.device),
        torch.from_numpy(inputs[order]).to(matrix.device),
        torch.from_numpy(signs[order]).to(matrix.device),
    )


def prepare(matrix: SignedLists, dtype: torch.dtype) -> Product:
    offsets, inputs, signs = lists_by_output(matrix)

    edges = host(offsets)
    starts = np.union1d(edges[:-1], np.arange(0, edges[-1], RUN))
    runs, first_runs = (torch.from_numpy(a).to(matrix.device) for a in (starts, np.searchsorted(starts, edges[:-1])))

    def multiply(x: Tensor) -> Tensor:
        # Unlike index_add, embedding_bag gives each output one owner, so it uses no atomics.
        table, weights = x.T.contiguous(), signs.to(x.dtype)
        if x.dtype == torch.float64:
            return F.embedding_bag(inputs, table, offsets[:-1], mode="sum", per_sample_weights=weights).T
        sums = F.embedding_bag(inputs, table, runs, mode="sum", per_sample_weights=weights)
        return F.embedding_bag(torch.arange(len(runs), device=x.device), sums, first_runs, mode="sum").T

    return in_row_blocks(matrix, multiply)


def traceable(matrix: SignedLists, x: Tensor) -> Tensor:
    """``x @ S.T`` in standard ops that do not branch on a buffer's values."""
    columns = matrix.indices.flatten().long()
    places = torch.arange(len(columns), device=x.device)
    signs = x.new_ones(len(columns)) if matrix.signs is None else matrix.signs.flatten().to(x.dtype)
    if matrix.offsets is None:
        rows = places // matrix.indices.shape[1]
    else:
        ends = matrix.offsets[1:]
        rows = places.new_zeros(len(places) + 1).scatter_add(0, ends, torch.ones_like(ends)).cumsum(0)[:-1]
        rows, signs = rows.clamp(max=matrix.height - 1), signs * (places < ends[-1]).to(x.dtype)
    outputs, inputs = (columns, rows) if matrix.transposed else (rows, columns)
    terms = x.index_select(1, inputs) * signs
    return x.new_zeros(x.shape[0], matrix.outputs).scatter_add(1, outputs.expand_as(terms), terms)
