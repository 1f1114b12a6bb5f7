"""CSR input: each nonzero adds its column of S to an fp64 row of sums. Each part owns whole rows."""

import numpy as np
import torch
from torch import Tensor

from gpuproj_kernels import reference
from gpuproj_kernels.cpu.runtime.launch import Launcher, new_output
from gpuproj_kernels.cpu.runtime.simd import (
    LANES,
    Plan,
    Pointer,
    add_where,
    as_real,
    at,
    load,
    pointer,
    splat,
    store,
    store_up_to,
)
from gpuproj_kernels.layouts import cut_into_runs, padded
from gpuproj_kernels.structures import BitMatrix, Matrix, Product, SignedLists

GROUP = 4  # entries of a column added in one step


def _column_lists(matrix: SignedLists) -> dict[str, np.ndarray]:
    """Each column's entries, padded to whole groups."""
    runs = cut_into_runs(matrix.T, matrix.outputs)
    lengths = np.zeros(matrix.inputs, np.int64)
    lengths[runs.outputs] = runs.lengths
    starts = np.append(0, np.cumsum(-(-lengths // GROUP) * GROUP))
    targets = np.tile(matrix.outputs + np.arange(GROUP, dtype=np.int32), starts[-1] // GROUP)  # spare sums
    signs, places = np.zeros(starts[-1], np.int8), runs.places(starts[runs.outputs], 1)
    targets[places], signs[places] = runs.inputs, runs.signs
    return {"starts": starts, "targets": targets, "signs": signs}


def prepare_sparse(matrix: Matrix, multiply: Product) -> Product:
    """As ``reference.prepare_sparse``, which serves the structures that store no columns."""
    columns: dict[str, np.ndarray | None] = dict.fromkeys(["starts", "targets", "signs", "masks"])
    if isinstance(matrix, SignedLists):
        columns |= _column_lists(matrix)
        column_cycles = 10 + 2 * matrix.nonzeros / matrix.inputs
    elif isinstance(matrix, BitMatrix):
        columns["masks"] = padded(matrix.T.bit_planes(), 2)
        column_cycles = 10 + matrix.outputs / 4
    else:
        return reference.prepare_sparse(matrix, multiply)
    m, signed = matrix.outputs, int(matrix.signed)

    def product(x: Tensor) -> Tensor:
        values = x.values().to(torch.promote_types(x.dtype, torch.float32)).contiguous()
        offsets, inputs = x.crow_indices().long().contiguous(), x.col_indices().int().contiguous()
        launcher = Launcher(
            sparse_rows,
            values.dtype,
            8 * (m + LANES),
            **columns,
            offsets=offsets.numpy(),
            columns=inputs.numpy(),
            inputs=matrix.inputs,
            outputs=m,
            signed=signed,
            scale=float(matrix.scale),
            shift=float(matrix.shift),
        )
        y = new_output(values, x.shape[0], m)
        launcher.run(values.data_ptr(), y.data_ptr(), len(y), 0, len(y), len(values) * column_cycles + y.numel())
        return y.to(x.dtype)

    return product


def sparse_rows(plan: Plan, x: Pointer, y: Pointer, n: int, stride: int, scratch: int, part: int, parts: int) -> None:
    offsets, columns = pointer(plan.offsets, np.int64), pointer(plan.columns, np.int32)
    starts, targets = pointer(plan.starts, np.int64), pointer(plan.targets, np.int32)
    signs, masks = pointer(plan.signs, np.int8), pointer(plan.masks, np.uint16)
    sums, outputs = pointer(scratch, np.float64), plan.outputs
    vectors = (outputs + LANES - 1) // LANES
    for row in range(n * part // parts, n * (part + 1) // parts):
        for i in range(vectors):
            store(sums, i * LANES, splat(sums, 0))
        total = 0.0
        for nonzero in range(offsets[row], offsets[row + 1]):
            column, value = columns[nonzero], np.float64(x[nonzero])
            total += value
            if plan.masks:
                for plane in range(1 + plan.signed):
                    bits, term = (
                        at(masks, (plane * plan.inputs + column) * vectors),
                        splat(sums, value * (1 - 2 * plane)),
                    )
                    for i in range(vectors):
                        store(sums, i * LANES, add_where(load(sums, i * LANES), term, bits[i]))
            else:
                for i in range(starts[column], starts[column + 1], GROUP):
                    # A column's targets differ, so all the loads can go before the stores instead of waiting on them.
                    t0, t1, t2, t3 = targets[i], targets[i + 1], targets[i + 2], targets[i + 3]
                    s0, s1 = sums[t0] + value * signs[i], sums[t1] + value * signs[i + 1]
                    s2, s3 = sums[t2] + value * signs[i + 2], sums[t3] + value * signs[i + 3]
                    sums[t0], sums[t1], sums[t2], sums[t3] = s0, s1, s2, s3
        scale, offset = splat(sums, plan.scale), splat(sums, plan.shift * total if plan.shift else 0.0)
        for i in range(0, outputs, LANES):
            store_up_to(at(y, row * outputs), i, as_real(scale * (load(sums, i) - offset), y), outputs)
