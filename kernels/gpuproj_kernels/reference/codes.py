"""The codes in plain torch. Callers bound the rows."""

import torch
import torch.nn.functional as F
from torch import Tensor

from gpuproj_kernels.codebooks import CELLS, REACH, STATES, SUBSETS, Codebook
from gpuproj_kernels.reference.precision import strict


def _bit_places(book: Codebook, device: torch.device) -> Tensor:
    places = torch.arange(8, device=device, dtype=torch.uint8)
    return places.flip(0) if book.code == "sign" else places


def _viterbi(book: Codebook, u: Tensor) -> tuple[Tensor, Tensor]:
    """The symbols and levels of the path from state 0 that is nearest to each row."""
    choices, candidates, subsets = (
        torch.as_tensor(a, device=u.device) for a in (book.choices, book.candidates, SUBSETS)
    )
    cells = ((u + REACH) * (CELLS / (2 * REACH))).clamp(0, CELLS - 1).long()
    costs, turns = F.pad(u.new_zeros(len(u), 1), (0, STATES - 1), value=torch.inf), []
    for values, cell in zip(u.T, cells.T, strict=True):
        distances = (values[:, None] - candidates[cell]).square()
        low, high = (costs.repeat_interleave(2, 1) + distances[:, subsets]).chunk(2, 1)  # by the oldest path bit
        costs = torch.minimum(low, high)
        turns.append(high < low)
    state, windows = costs.argmin(1, keepdim=True), []
    for turn in reversed(turns):
        windows.append(state + STATES * turn.gather(1, state))
        state = windows[-1] >> 1
    window = torch.cat(windows[::-1], 1)
    return (window & 1) + 2 * choices[cells, subsets[window]], candidates[cells, subsets[window]]


def encode(book: Codebook, z: Tensor, records: Tensor) -> None:
    """Fill contiguous uint8 ``records`` from fp32 rows. A row that is not finite gets NaN for both factors."""
    m, size = z.shape[1], book.symbol_bytes(z.shape[1])
    if book.code == "sign":
        symbols = z > 0
    else:
        top = z.abs().amax(1, keepdim=True)
        unit = (z / top).nan_to_num(0, 0, 0)  # so that no square leaves fp32's range
        squares = unit.square().sum(1, keepdim=True)
        u = unit * (m / squares.clamp(min=1)).sqrt()
        if book.code == "trellis":
            symbols, v = _viterbi(book, u)
        else:
            symbols = torch.bucketize(u, torch.as_tensor(book.thresholds, device=z.device))
            v = torch.as_tensor(book.levels, device=z.device)[symbols]
        overlap = (v * unit).sum(1, keepdim=True)
        factors = torch.cat([top * (top * squares), torch.where(overlap > 0, top * (squares / overlap), 0)], 1)
        records[:, size:] = torch.where(top.isfinite(), factors, torch.nan).view(torch.uint8)
    places = torch.arange(book.bits, device=z.device, dtype=torch.uint8)
    stream = F.pad((symbols.to(torch.uint8)[..., None] >> places & 1).flatten(1), (0, -m * book.bits % 8))
    records[:, :size] = (stream.unflatten(1, (size, 8)) << _bit_places(book, z.device)).sum(2)


def values(book: Codebook, records: Tensor, m: int) -> Tensor:
    """The levels v of each record, as fp32 ``(rows, m)``."""
    stream = (records[:, : book.symbol_bytes(m), None] >> _bit_places(book, records.device) & 1).flatten(1)
    places = torch.arange(book.bits, device=records.device, dtype=torch.uint8)
    index = (stream[:, : m * book.bits].unflatten(1, (m, book.bits)) << places).sum(2)
    if book.code == "trellis":
        path = F.pad(index & 1, (3, 0))
        window = sum(path[:, 3 - age : 3 - age + m] << age for age in range(4))
        index = 4 * (index >> 1) + torch.as_tensor(SUBSETS, device=records.device)[window]
    return torch.as_tensor(book.levels, device=records.device)[index]


def dot(rows: Tensor, queries: Tensor) -> Tensor:
    with strict(rows.device):
        return queries @ rows.T


def products(book: Codebook, records: Tensor, queries: Tensor) -> Tensor:
    """``queries @ v.T``."""
    return dot(values(book, records, queries.shape[1]), queries)
