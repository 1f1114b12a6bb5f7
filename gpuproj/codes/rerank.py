"""Scores a search's candidates against the original rows."""

from typing import Any

import torch
from torch import Tensor

from gpuproj.checks.tensors import as_float, as_tensor
from gpuproj.ops.codes import unit_rows

BLOCK_VALUES = 1 << 22


def rerank(
    originals: Any, queries: Tensor, candidates: Tensor, k: int, metric: str, unit: bool
) -> tuple[Tensor, Tensor]:
    """``originals[rising row numbers]`` must give those rows. With ``unit`` they are scaled to unit length."""
    candidates = candidates.sort().values  # so that the lower row wins a tie
    costs, unit = queries.new_full(candidates.shape, torch.inf), unit or metric == "cosine"
    asking, places = (candidates >= 0).nonzero(as_tuple=True)
    queries, step = unit_rows(queries) if unit else queries, max(1, BLOCK_VALUES // queries.shape[1])
    for who, where in zip(asking.split(step), places.split(step), strict=True) if len(asking) else ():
        wanted, which = candidates[who, where].unique(return_inverse=True)
        rows = as_float(_taken(originals, wanted)).to(queries.device)
        rows = (unit_rows(rows) if unit else rows).float()[which]
        if metric != "l2":
            costs[who, where] = -(rows * queries[who]).sum(1)
        else:  # as in the scan, a zero row has a cosine of 0
            costs[who, where] = (rows - queries[who]).square().sum(1) + (~rows.any(1) if unit else 0)
    costs, order = costs.nan_to_num(torch.inf, torch.inf, -torch.inf).sort(stable=True)
    rows = torch.where(costs[:, :k] < torch.inf, candidates.gather(1, order[:, :k]), -1)
    return costs[:, :k] * (1 if metric == "l2" else -1), rows


def _taken(originals: Any, wanted: Tensor) -> Tensor:
    if not isinstance(originals, Tensor):
        rows = originals[wanted.cpu().numpy()]
        return as_tensor(rows.toarray() if hasattr(rows, "toarray") else rows).to_dense()
    originals = originals.detach() if originals.layout is torch.strided else originals.to_sparse_coo()
    return originals.index_select(0, wanted.to(originals.device)).to_dense()
