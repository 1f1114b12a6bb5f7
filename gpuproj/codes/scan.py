"""The search: queries are projected, every record is scored by the backend's scan, and each query's best are kept."""

import weakref
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from gpuproj.checks.tensors import as_tensor
from gpuproj.dispatch import backends
from gpuproj.dispatch.operator import Operator
from gpuproj.dispatch.torch_internals import stamp
from gpuproj.ops import codes as ops
from gpuproj_kernels.codebooks import Codebook, Scan
from gpuproj_kernels.reference import codes as reference

BLOCK_BYTES = 1 << 26  # of records that have to be copied
BLOCK_ROWS = 1 << 31  # a key has 32 bits for the row
BLOCK_KEYS = 1 << 21  # of the results of one scan

_zeros: "weakref.WeakKeyDictionary[Any, tuple[Any, Tensor]]" = weakref.WeakKeyDictionary()


def best(
    coder: Any, blocks: Iterable[Any], queries: Tensor, k: int, metric: str, mask: Tensor | None
) -> tuple[Tensor, Tensor, int]:
    """The scores and rows for fp32 queries, which have unit length if the rows have. Also how many rows there were."""
    operator, centre, choice = coder.layer._operator(), coder.center, backends.current()

    def project(rows: Tensor) -> Tensor:
        return operator.multiply(rows, False, choice)  # whatever autocast says

    def lowest(weights: Tensor, how: Scan, scanner: Callable[..., Any] = _scanner) -> tuple[Tensor, Tensor, int]:
        return _lowest(operator, (scanner, coder.codebook), blocks, weights, k, how)

    if coder.code == "sign":
        return lowest(project(queries - centre), Scan(False, mask))
    if metric == "l2" or coder.normalize:
        # Rounding errors then grow with the query's distance from the centre, not from the origin.
        costs, rows, seen = lowest(project(queries - centre), Scan(True, mask, _zero_record(coder, operator)))
        if metric != "l2":
            costs = torch.where(queries.any(1, keepdim=True) | (rows < 0), 1 - costs / 2, 0)
        return costs, rows, seen
    if metric == "ip":
        costs, rows, seen = lowest(project(queries), Scan(False, mask))
        return (queries * centre).sum(1, keepdim=True) - costs, rows, seen
    both = torch.cat([ops.unit_rows(queries), centre[None]])
    both = torch.cat([project(both), (both * centre).sum(1, keepdim=True)], 1)
    costs, rows, seen = lowest(both[:-1], Scan(False, mask, centre=both[-1]), _cosines)
    return -costs, rows, seen


def _zero_record(coder: Any, operator: Operator) -> Tensor | None:
    if not coder.normalize:
        return None
    state = stamp([coder.center]), weakref.ref(operator)
    if _zeros.get(coder, (None,))[0] != state:
        _zeros[coder] = state, coder(torch.zeros_like(coder.center))
    return _zeros[coder][1]


def _scanner(operator: Operator, backend: Any, _: str, book: Codebook) -> Any:
    return ops.codes_of(backend, operator)[0].scanner(book, operator.widths[1], operator.device)


def _cosines(operator: Operator, backend: Any, _: str, book: Codebook) -> Any:
    """Rows of any length need their product with the centre too, so their levels are written out."""
    decode = ops.codes_of(backend, operator)[0].decoder(book, operator.widths[1], operator.device)
    return reference.cosine_scanner(decode)


def _lowest(
    operator: Operator, request: Any, blocks: Iterable[Any], queries: Tensor, k: int, how: Scan
) -> tuple[Tensor, Tensor, int]:
    """Ties go to the lower row. Places that no row fills have an infinite cost and the row -1."""
    device, seen = operator.device, 0
    count, found = queries.shape[0], None
    for block in map(as_tensor, blocks):
        size, in_place = block.shape[0], block.device == device and block.is_contiguous()
        step = BLOCK_ROWS if in_place else max(1, BLOCK_BYTES // block.shape[1])
        if how.mask is not None and len(how.mask) < seen + size:
            raise ValueError(f"mask has {len(how.mask)} rows, but there are more rows of codes")
        for start in range(0, size if count else 0, step):
            records = block if in_place and size <= step else block[start : start + step].to(device).contiguous()
            first, kept, own = seen + start, min(k, step, size - start), how
            if how.mask is not None:
                own = how._replace(mask=how.mask[first : first + len(records)].to(device).contiguous())
            groups = (queries,) if count * kept <= BLOCK_KEYS else queries.split(max(1, BLOCK_KEYS // kept))
            parts = [operator.run(backends.current(), request, records, some, kept, own) for some in groups]
            costs, rows = parts[0] if len(parts) == 1 else map(torch.cat, zip(*parts, strict=True))
            found = _merged(found, (costs, torch.where(rows < 0, -1, rows + first) if first else rows), k)
        seen += size
    if found is None or found[0].shape[1] < k:
        found = _merged(found, (queries.new_full((count, k), torch.inf), torch.full((count, k), -1, device=device)), k)
    return *found, seen


def _merged(old: tuple[Tensor, Tensor] | None, new: tuple[Tensor, Tensor], k: int) -> tuple[Tensor, Tensor]:
    if old is None:
        return new
    costs, order = torch.cat([old[0], new[0]], 1).sort(stable=True)
    return costs[:, :k].contiguous(), torch.cat([old[1], new[1]], 1).gather(1, order[:, :k])
