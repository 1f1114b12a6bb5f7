"""Centres, rotates and encodes four rows at a time, so that x is read once and nothing else leaves the cache.

Each part owns whole rows, and calls the kernels of ``rotation`` and ``encoding`` on its scratch.
"""

import numpy as np
import torch
from torch import Tensor

from gpuproj_kernels.codebooks import Codebook, Encoder
from gpuproj_kernels.cpu import rotation
from gpuproj_kernels.cpu.codes import encoding
from gpuproj_kernels.cpu.codes.encoding import ROWS, scaled
from gpuproj_kernels.cpu.runtime.compiler import converts_fp16
from gpuproj_kernels.cpu.runtime.launch import Launcher
from gpuproj_kernels.cpu.runtime.simd import (
    LANES,
    Plan,
    Pointer,
    address,
    at,
    call,
    jitted,
    load,
    load_first,
    pointer,
    recast,
    splat,
    store,
)
from gpuproj_kernels.structures import Matrix, Rotation, ceil_div


def fused(matrix: Matrix, book: Codebook, normalize: bool, dtype: torch.dtype) -> Encoder | None:
    if not isinstance(matrix, Rotation) or dtype == torch.float64 or (dtype == torch.float16 and not converts_fp16()):
        return None
    rotate, encode = rotation.bind(matrix, torch.float32), encoding.bind(book, matrix.outputs)
    room = (matrix.inputs // LANES + 1) * LANES
    launcher = Launcher(
        rotate_and_encode,
        dtype,
        4 * (1 + ROWS) * room + rotate.scratch_bytes + encode.scratch_bytes,
        inputs=matrix.inputs,
        room=room,
        record_bytes=book.record_bytes(matrix.outputs),
        normalize=int(normalize),
        rotate=rotate.kernel,
        rotation=rotate,
        rotate_bytes=rotate.scratch_bytes,
        encode=encode.kernel,
        encoding=encode,
        centre=None,
        checks=None,
    )
    cost = 2 * rotation.cycles(matrix, 1) + encoding.cycles(book, matrix.outputs)

    def run(x: Tensor, centre: Tensor, records: Tensor) -> Tensor | None:
        rows, checks = len(x), centre.new_empty(len(x)) if book.code == "sign" else None
        bound = launcher.given(centre=centre.data_ptr(), checks=0 if checks is None else checks.data_ptr())
        bound.run(x.data_ptr(), records.data_ptr(), rows, x.stride(0), ceil_div(rows, ROWS), rows * cost)
        return checks

    return run


@jitted
def _centre(plan: Plan, x: Pointer, row: Pointer) -> None:
    d, centre = plan.inputs, pointer(plan.centre, np.float32)
    whole = d - d % LANES
    last, last_centre = load_first(x, whole, d - whole), load_first(centre, whole, d - whole)
    if not plan.normalize:
        for i in range(0, whole, LANES):
            store(row, i, load(x, i) - load(centre, i))
        store(row, whole, last - last_centre)
        return
    for i in range(0, whole, LANES):
        store(row, i, load(x, i))
    store(row, whole, last)
    factor = splat(row, d**-0.5 if scaled(row, row, d) < np.inf else np.nan)
    for i in range(0, whole, LANES):
        store(row, i, load(row, i) * factor - load(centre, i))
    store(row, whole, load(row, whole) * factor - last_centre)


def rotate_and_encode(
    plan: Plan, x: Pointer, y: Pointer, n: int, stride: int, scratch: int, part: int, parts: int
) -> None:
    room, row, stop = plan.room, pointer(scratch, np.float32), n * (part + 1) // parts
    z, spare = at(row, room), scratch + 4 * (1 + ROWS) * room
    for first in range(n * part // parts, stop, ROWS):
        count = min(ROWS, stop - first)
        for i in range(count):
            _centre(plan, at(x, (first + i) * stride), row)
            ahead = (
                address(at(x, (first + i + 1) * stride)) - scratch
            ) // 4  # a single row's stride is only prefetched
            call(plan.rotate, (plan.rotation, row, at(z, i * room), 1, ahead, spare, 0, 1))
            if plan.checks:  # every output reads every input, so any of them shows NaN
                pointer(plan.checks, np.float32)[first + i] = z[i * room]
        records = at(recast(y, np.uint8), first * plan.record_bytes)
        call(plan.encode, (plan.encoding, z, records, count, room, spare + plan.rotate_bytes, 0, 1))
