"""Takes rows through a matrix into records, a block at a time, on whichever backend serves."""

import functools
import importlib
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from gpuproj.ops import backends, graphs, sparse
from gpuproj.ops.products import Operator
from gpuproj_kernels.codebooks import FACTOR_BYTES, Codebook
from gpuproj_kernels.layouts import Discrete
from gpuproj_kernels.structures import Rotation

T = TypeVar("T")

CPU_VALUES, GPU_VALUES = 1 << 19, 1 << 24  # of a block: within the CPU's cache, and enough to fill a card
_failed: set[Any] = set()


@functools.cache
def _module(backend: str) -> Any:
    return importlib.import_module(f"{backends.BACKENDS[backend]}.codes")


def kernels(device: torch.device, call: Callable[[Any], T]) -> T:
    """``call`` with a backend's module of codes."""
    return backends.run(
        backends.current(), device, lambda route: call(_module(route.backend)), failed=_failed, request=device
    )


def as_records(codes: Any, device: torch.device) -> Tensor:
    if isinstance(codes, np.ndarray):
        codes = torch.from_numpy(np.require(np.asarray(codes), requirements=["C", "W"]))
    return codes.to(device).contiguous()


def factors(records: Tensor) -> Tensor:
    """``(rows, 2)``: each row's squared norm, and its scale."""
    if records.is_cpu:  # NumPy can view unaligned floats, and copies them many times as fast
        return torch.from_numpy(records.numpy()[:, -FACTOR_BYTES:].view("<f4").T.copy()).T
    return records.new_empty(len(records), FACTOR_BYTES).copy_(records[:, -FACTOR_BYTES:]).view(torch.float32)


def unit_rows(rows: Tensor) -> Tensor:
    """Zero rows stay zero."""
    rows = rows.to(torch.promote_types(rows.dtype, torch.float32))
    tiny = torch.finfo(rows.dtype).tiny
    rows = rows / rows.abs().amax(1, keepdim=True).clamp(min=tiny)  # so that the squares stay in range
    return rows.div_(torch.linalg.vector_norm(rows, dim=1, keepdim=True).clamp(min=tiny))


def dense_blocks(x: Tensor, step: int) -> Iterator[Tensor]:
    """The rows of a non-empty tensor of any layout, at most ``step`` at a time."""
    if x.layout is not torch.strided:
        x = sparse.as_csr(x)
        offsets = x.crow_indices()
        for start in range(0, x.shape[0], step):
            edges = offsets[start : start + step + 1]
            part = slice(int(edges[0]), int(edges[-1]))
            yield sparse.csr(edges - edges[0], x.col_indices()[part], x.values()[part], x.shape[1]).to_dense()
    elif x.dim() <= 2 or x.is_contiguous():
        yield from x.reshape(-1, x.shape[-1]).split(step)
    else:  # reshaping would copy it whole
        for part in x:
            yield from dense_blocks(part, step)


def _fused(operator: Operator, book: Codebook, normalize: bool, x: Tensor) -> Callable[..., None] | None:
    key = "encode", book, normalize, x.dtype
    if x.layout is not torch.strided or x.stride(-1) != 1:
        return None
    if key not in operator.derived:
        build = functools.partial(_module("triton").fused, operator.matrix, book, normalize, x.dtype)
        operator.derived[key] = graphs.set_up(x.device, build)
    return operator.derived[key]


def encode(x: Tensor, operator: Operator, book: Codebook, centre: Tensor, normalize: bool) -> Tensor:
    """``(rows, bytes)`` records of ``(x - centre) @ A.T``."""
    (d, m), device, rows = operator.widths, x.device, math.prod(x.shape[:-1])
    records = torch.empty(rows, book.record_bytes(m), dtype=torch.uint8, device=device)
    # Signs cannot show NaN, and a matrix with zeros may never read one.
    checked = book.code == "sign" or isinstance(operator.matrix, Discrete)
    sums = centre.new_empty(rows if checked else 0)
    if graphs.capturing(device):
        graphs.captured.add(operator)

    def run(route: backends.Choice) -> None:
        fused, start = _fused(operator, book, normalize, x) if route.backend == "triton" else None, 0
        step = rows if fused else min(rows, max(1, (CPU_VALUES if x.is_cpu else GPU_VALUES) // max(d, m)))
        # The rotation kernel treats every row alike, so the centre can come off in the cache, and still exactly.
        afterwards = not (fused or normalize) and x.dtype == torch.float32 and isinstance(operator.matrix, Rotation)
        rotating = backends.Choice(backends.current().backend, "rotation")
        offset = operator.multiply(centre, False, rotating) if afterwards else centre
        centred = centre.new_empty(0 if fused or afterwards else step, d)
        for block in dense_blocks(x, step):
            part, start = slice(start, start + len(block)), start + len(block)
            if fused:
                fused(block, centre, records[part])
            elif afterwards:
                z = operator.multiply(block, False, rotating).sub_(offset)
                _module(route.backend).encode(book, z, records[part])
                block = z[:, :1]  # every output of a rotation reads every input
            else:
                block = torch.sub(unit_rows(block) if normalize else block, centre, out=centred[: len(block)])
                _module(route.backend).encode(book, operator.multiply(block, False, backends.current()), records[part])
            if checked:
                torch.sum(block, 1, dtype=torch.float32, out=sums[part])

    if rows:
        backends.run(backends.current(), device, run, failed=_failed, request=(device, book, d, m, x.dtype))
    if book.code == "sign":
        for row in (~sums.isfinite()).nonzero()[:1, 0].tolist():
            raise ValueError(f"row {row} holds NaN or infinity, or overflows, which the sign code cannot mark")
    elif checked:
        records[:, -FACTOR_BYTES:].masked_fill_(~sums.isfinite()[:, None], 0xFF)  # NaN
    return records
