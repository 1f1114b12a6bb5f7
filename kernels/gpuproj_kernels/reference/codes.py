"""The codes in plain torch. Callers bound the rows."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from gpuproj_kernels.codebooks import CELLS, FACTOR_BYTES, REACH, STATES, SUBSETS, Codebook, Encoder
from gpuproj_kernels.reference.precision import strict
from gpuproj_kernels.structures import Matrix

DECODED_VALUES = 1 << 24  # 64 MB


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


def fused(matrix: Matrix, book: Codebook, normalize: bool, dtype: torch.dtype) -> Encoder | None:
    """What projects and encodes in one pass, if the backend has that for this matrix. Plain torch never does."""
    return None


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


def factors(records: Tensor) -> Tensor:
    """``(rows, 2)``: each row's squared norm, and its scale."""
    if records.is_cpu:  # NumPy can view unaligned words, and copies them many times as fast
        return torch.from_numpy(records.numpy()[:, -FACTOR_BYTES:].view("<u8").copy().view("<f4"))
    return records.new_empty(len(records), FACTOR_BYTES).copy_(records[:, -FACTOR_BYTES:]).view(torch.float32)


def costs_from(
    decode: Callable[..., Tensor], most: int, book: Codebook, records: Tensor, queries: Tensor, norms: bool
) -> Tensor:
    """``costs`` by a matmul, with ``decode`` for ``values``, of which ``most`` are written out at a time."""
    (count, m), step = queries.shape, max(1, most // queries.shape[1])
    y = queries.new_empty(count, len(records))
    for part, target in zip(records.split(step), y.split(step, 1), strict=True):
        with strict(records.device) as wide:
            products = (queries.to(wide) @ decode(book, part, m).to(wide).T).float()
        if book.code == "sign":
            target.copy_(products)
            continue
        squares, scales = factors(part).T.contiguous()
        torch.addcmul(squares if norms else squares.new_zeros(()), products, scales, out=target)
    return y


def costs(book: Codebook, records: Tensor, queries: Tensor, norms: bool) -> Tensor:
    """``queries @ v.T``, times each record's scale if it has one, and with ``norms`` plus its squared norm."""
    return costs_from(values, DECODED_VALUES, book, records, queries, norms)
