"""Takes rows through a matrix into records, a block at a time, on whichever backend serves."""

import functools
import importlib
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpuproj.dispatch import backends, cuda_graphs
from gpuproj.dispatch.operator import Operator
from gpuproj.ops import sparse
from gpuproj_kernels.codebooks import FACTOR_BYTES, Codebook, Encoder
from gpuproj_kernels.layouts import Discrete
from gpuproj_kernels.reference.sparse import densified

CPU_VALUES, GPU_VALUES = 1 << 19, 1 << 24  # of a block: within the CPU's cache, and enough to fill a card
_failed: set[Any] = set()


@functools.cache
def _module(backend: str) -> Any:
    return importlib.import_module(f"{backends.BACKENDS[backend]}.codes")


def _read(book: Codebook, m: int, device: torch.device, call: Callable[[Any], Tensor]) -> Tensor:
    """``call`` with a backend's module of codes."""
    return backends.run(
        backends.current(),
        device,
        lambda route: call(_module(route.backend)),
        failed=_failed,
        request=(device, book, m),
    )


def levels(book: Codebook, records: Tensor, m: int) -> Tensor:
    """fp32 ``(rows, m)``."""
    return _read(book, m, records.device, lambda module: module.values(book, records, m))


def costs(book: Codebook, records: Tensor, queries: Tensor, norms: bool) -> Tensor:
    """``(queries, rows)``, as ``reference.codes.costs`` defines them."""
    return _read(book, queries.shape[1], records.device, lambda module: module.costs(book, records, queries, norms))


def as_records(codes: Any, device: torch.device) -> Tensor:
    if isinstance(codes, np.ndarray):
        codes = torch.from_numpy(np.require(np.asarray(codes), requirements=["C", "W"]))
    return codes.to(device).contiguous()


def unit_rows(rows: Tensor) -> Tensor:
    """Zero rows stay zero."""
    rows = rows.to(torch.promote_types(rows.dtype, torch.float32))
    tiny = torch.finfo(rows.dtype).tiny
    rows = rows / rows.abs().amax(1, keepdim=True).clamp(min=tiny)  # so that the squares stay in range
    return rows.div_(torch.linalg.vector_norm(rows, dim=1, keepdim=True).clamp(min=tiny))


def dense_blocks(x: Tensor, step: int) -> Iterator[Tensor]:
    """The rows of a non-empty tensor of any layout, at most ``step`` at a time."""
    if x.layout is not torch.strided:
        yield from densified(sparse.as_csr(x), step)
    elif x.dim() <= 2 or x.is_contiguous():
        yield from x.reshape(-1, x.shape[-1]).split(step)
    else:  # reshaping would copy it whole
        for part in x:
            yield from dense_blocks(part, step)


def _in_two_steps(module: Any, operator: Operator, book: Codebook, normalize: bool) -> Encoder:
    def run(x: Tensor, centre: Tensor, records: Tensor) -> Tensor | None:
        centred = torch.sub(unit_rows(x) if normalize else x, centre, out=centre.new_empty(x.shape))
        module.encode(book, operator.multiply(centred, False, backends.current()), records)
        # Signs cannot show NaN, and a matrix with zeros may never read one.
        return centred.sum(1) if book.code == "sign" or isinstance(operator.matrix, Discrete) else None

    return run


def encode(x: Tensor, operator: Operator, book: Codebook, centre: Tensor, normalize: bool) -> Tensor:
    """``(rows, bytes)`` records of ``(x - centre) @ A.T``."""
    (d, m), device, rows = operator.widths, x.device, math.prod(x.shape[:-1])
    records = torch.empty(rows, book.record_bytes(m), dtype=torch.uint8, device=device)
    if not rows:
        return records
    if cuda_graphs.capturing(device):
        cuda_graphs.captured.add(operator)
    centre = centre.to(device, torch.float32).contiguous()

    def run(route: backends.Choice) -> list[Tensor]:
        module, key = _module(route.backend), (route.backend, book, normalize, x.dtype)
        if key not in operator.derived:
            build = functools.partial(module.fused, operator.matrix, book, normalize, x.dtype)
            operator.derived[key] = cuda_graphs.set_up(device, build)
        fused, start, checks = operator.derived[key], 0, []
        whole = fused and x.layout is torch.strided and x.stride(-1) == 1  # then nothing is copied
        step = rows if whole else max(1, (CPU_VALUES if x.is_cpu else GPU_VALUES) // max(d, m))
        encoder = fused or _in_two_steps(module, operator, book, normalize)
        for block in dense_blocks(x, step):
            target, start = records[start : start + len(block)], start + len(block)
            checks.append(encoder(block if block.stride(1) == 1 else block.contiguous(), centre, target))
        return [check for check in checks if check is not None]

    if checks := backends.run(backends.current(), device, run, failed=_failed, request=(device, book, d, m, x.dtype)):
        bad = ~torch.cat(checks).isfinite()
        if book.code != "sign":
            records[:, -FACTOR_BYTES:].masked_fill_(bad[:, None], 0xFF)  # NaN
        elif found := bad.nonzero()[:1, 0].tolist():
            raise ValueError(f"row {found[0]} holds NaN or infinity, or overflows, which the sign code cannot mark")
    return records
