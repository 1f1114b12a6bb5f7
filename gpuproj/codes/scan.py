"""The exact scan: every record is scored, a block at a time, and each query's best are kept."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from gpuproj.ops import codes as ops
from gpuproj_kernels.codebooks import Codebook

BLOCK_BYTES = 1 << 24  # of records, which may have to be copied
BLOCK_SCORES, CHUNK = 1 << 21, 64


def best(
    book: Codebook, blocks: Iterable[Any], queries: Tensor, offsets: Tensor, kind: str, k: int
) -> tuple[Tensor, Tensor]:
    """``queries`` are projected. ``offsets`` is the part of each one's scores that no record changes."""
    (count, m), device = queries.shape, queries.device
    if kind == "hamming":  # of ±1 vectors, it is (m - their product) / 2
        queries, offsets = torch.where(queries > 0, 0.5, -0.5).to(queries), torch.full_like(offsets, m / 2)
    queries = (queries * (-2 if kind == "l2" else -1)).contiguous()  # the lowest cost wins
    costs, indices = queries.new_full((count, k), torch.inf), torch.full((count, k), -1, device=device)
    step, seen = max(1, min(BLOCK_BYTES // book.record_bytes(m), BLOCK_SCORES // max(1, count))), 0
    for block in blocks if count else ():
        for start in range(0, len(block), step):
            records = ops.as_records(block[start : start + step], device)
            found = ops.costs(book, records, queries, norms=kind == "l2")
            places = smallest(found.nan_to_num_(torch.inf, torch.inf), min(k, len(records)))
            costs, order = torch.cat([costs, found.gather(1, places)], 1).sort(stable=True)
            costs, indices = costs[:, :k], torch.cat([indices, places + seen], 1).gather(1, order[:, :k])
            seen += len(records)
    scores = offsets[:, None] - costs if kind == "ip" else (offsets[:, None] + costs).clamp(min=0)
    return scores, indices


def smallest(scores: Tensor, k: int) -> Tensor:
    """A faster ``topk``: the k smallest lie in the k chunks with the smallest minima, or past the last chunk."""
    (rows, n), chunks = scores.shape, scores.shape[1] // CHUNK
    if chunks <= k:
        return scores.topk(k, largest=False).indices
    best = scores[:, : chunks * CHUNK].unflatten(1, (chunks, CHUNK)).amin(2).topk(k, largest=False).indices
    inside, rest = (
        best[:, :, None] * CHUNK + torch.arange(CHUNK, device=scores.device),
        torch.arange(chunks * CHUNK, n, device=scores.device).expand(rows, -1),
    )
    places = torch.cat([inside.flatten(1), rest], dim=1)
    return places.gather(1, scores.gather(1, places).topk(k, largest=False).indices)
