"""Recall of nearest neighbours, by Euclidean distance among the rows of a sample."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from gpuproj.codes import Quantizer
from gpuproj.io import arrays
from gpuproj.planning.sample import BLOCK_VALUES, Sample
from gpuproj.projections import Projection

TIE = 1e-5  # a row this close to the last true neighbour's squared distance is as good a neighbour

CHUNK = 64


class Neighbors:
    """Some rows of a sample as queries, with their k true neighbours. A row is not its own neighbour."""

    def __init__(self, sample: Sample, queries: np.ndarray, k: int) -> None:
        self.sample, self.queries, self.k = sample, queries, k
        norms = torch.from_numpy(arrays.squared_norms(sample.rows))
        nearest = self._nearest(queries, lambda which: torch.add(norms, sample.inner_products(which), alpha=-2))
        self._reach = self._true_distances(queries, nearest).max(1, keepdims=True) * (1 + TIE)

    def recall(self, layer: Projection, which: np.ndarray | slice = slice(None)) -> float:
        """The share of the neighbours found after the layer that are true ones, over the queries ``which``."""
        rows, queries = self.sample.project(layer), self.queries[which]
        norms = torch.linalg.vector_norm(rows, dim=1).square()
        found = self._nearest(queries, lambda which: torch.addmm(norms, rows[which], rows.T, alpha=-2))
        return float((self._true_distances(queries, found) <= self._reach[which]).mean())

    def recall_of_codes(self, coder: Quantizer) -> float:
        """The same, by searching the codes of the sample with float queries."""
        rows = self.sample.tensor.to(coder.layer.device)
        queries = arrays.as_tensor(self.sample.rows[self.queries]).to(rows.device)
        found = coder.search(queries, coder(rows), self.k + 1)[1].cpu().numpy()
        others = np.take_along_axis(found, np.argsort(found == self.queries[:, None], 1, kind="stable"), 1)[:, :-1]
        return float((self._true_distances(self.queries, others) <= self._reach).mean())

    def _true_distances(self, queries: np.ndarray, others: np.ndarray) -> np.ndarray:
        return self.sample.squared_distances(queries.repeat(self.k), others.ravel()).reshape(others.shape)

    def _nearest(self, queries: np.ndarray, scores_of: Callable[[np.ndarray], Tensor]) -> np.ndarray:
        found = []
        for which in np.array_split(queries, -(-len(queries) * len(self.sample) // (2 * BLOCK_VALUES))):
            scores = scores_of(which).contiguous()
            scores[np.arange(len(which)), which] = torch.inf
            found.append(smallest(scores, self.k))
        return torch.cat(found).numpy()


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
