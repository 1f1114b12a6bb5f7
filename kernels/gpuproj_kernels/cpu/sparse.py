"""CSR input: each nonzero adds its column of S to an fp64 row of sums. Each part owns whole rows."""

import numpy as np
import torch
from torch import Tensor

from gpuproj_kernels import reference
from gpuproj_kernels.cpu.launch import Launcher
from gpuproj_kernels.cpu.simd import LANES, Plan, Pointer, add_where, at, load, pointer, put, splat, store
from gpuproj_kernels.layouts import padded
from gpuproj_kernels.reference.gather import lists_by_output
from gpuproj_kernels.structures import BitMatrix, Matrix, Product, SignedLists, ceil_div


def prepare_sparse(matrix: Matrix, multiply: Product) -> Product:
    """As ``reference.prepare_sparse``, which serves the structures that store no columns."""
    columns: dict[str, np.ndarray | None] = dict.fromkeys(["starts", "targets", "signs", "masks"])
    if isinstance(matrix, SignedLists):
        columns["starts"], columns["targets"], columns["signs"] = (part.numpy() for part in lists_by_output(matrix.T))
        column_cycles = 10 + 2 * matrix.nonzeros / matrix.inputs
    elif isinstance(matrix, BitMatrix):
        columns["masks"] = padded(matrix.T.bit_planes(), 2)
        column_cycles = 10 + matrix.outputs / 4
    else:
        return reference.prepare_sparse(matrix, multiply)
    m, signed = matrix.outputs, int(matrix.signed)

    def product(x: Tensor) -> Tensor:
        values = x.values().to(torch.promote_types(x.dtype, torch.float32)).contiguous()
        offsets, inputs = x.crow_indices().long().contiguous(), x.col_indices().long().contiguous()
        launcher = Launcher(
            sparse_rows,
            values.dtype,
            8 * ceil_div(m, LANES) * LANES,
            **columns,
            offsets=offsets.numpy(),
            columns=inputs.numpy(),
            inputs=matrix.inputs,
            outputs=m,
            signed=signed,
            scale=float(matrix.scale),
            shift=float(matrix.shift),
        )
        y = values.new_empty(x.shape[0], m)
        launcher.run(values.data_ptr(), y.data_ptr(), len(y), 0, len(y), len(values) * column_cycles + y.numel())
        return y.to(x.dtype)

    return product


def sparse_rows(plan: Plan, x: Pointer, y: Pointer, n: int, stride: int, scratch: int, part: int, parts: int) -> None:
    offsets, columns = pointer(plan.offsets, np.int64), pointer(plan.columns, np.int64)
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
                for entry in range(starts[column], starts[column + 1]):
                    sums[targets[entry]] += value * signs[entry]
        scale, offset = plan.scale, plan.shift * total if plan.shift else 0.0
        for i in range(outputs):
            put(y, row * outputs + i, scale * (sums[i] - offset))
