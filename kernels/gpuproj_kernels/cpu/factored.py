"""``y = scale * x @ kron(factor, H).T``. Each part owns whole rows.

Each segment of a row is transformed into scratch. Then, for 16 positions at a time, every four segments give their
16 signed sums, and an output adds one of those from each four.
"""

import numpy as np
import torch

from gpuproj_kernels.cpu.hadamard import FIRST_PASS, transform, transform_cycles
from gpuproj_kernels.cpu.runtime.launch import Launcher, real_bytes
from gpuproj_kernels.cpu.runtime.simd import (
    LANES,
    Plan,
    Pointer,
    at,
    load,
    load_first,
    pointer,
    prefetch,
    reals,
    splat,
    store,
    store_up_to,
)
from gpuproj_kernels.layouts import padded
from gpuproj_kernels.structures import Factored, Product, ceil_div


def prepare(matrix: Factored, dtype: torch.dtype) -> Product:
    count, size, d = len(matrix.factor), matrix.size, matrix.width
    fours, room = ceil_div(count, 4), max(size, LANES) + LANES  # segments apart by more than a power of two
    negative = padded(padded(matrix.mixing < 0, 4).T, 2).T.reshape(-1, fours, 4)
    places = (LANES * (16 * np.arange(fours) + negative @ [1, 2, 4, 8])).astype(np.int32)
    scratch = fours * (4 * room + 16 * LANES) * real_bytes(dtype)
    fields = {"count": count, "fours": fours, "size": size, "room": room, "places": np.ascontiguousarray(places)}
    launcher = Launcher(factored_rows, dtype, scratch, **fields, scale=float(matrix.scale))  # type: ignore[arg-type]
    return lambda x: launcher.multiply(x, d, x.shape[0], x.shape[0] * (count * transform_cycles(size) + d))


def factored_rows(plan: Plan, x: Pointer, y: Pointer, n: int, stride: int, scratch: int, part: int, parts: int) -> None:
    count, fours, size, room = plan.count, plan.fours, plan.size, plan.room
    sums, scale, zero = reals(scratch, x), splat(x, plan.scale), splat(x, 0)
    values, direct = at(sums, fours * 16 * LANES), size if size >= FIRST_PASS else 0
    for i in range(count * room, 4 * fours * room, LANES):
        store(values, i, zero)
    for row in range(n * part // parts, n * (part + 1) // parts):
        for segment in range(count):
            source, own = at(x, row * stride + segment * size), at(values, segment * room)
            for i in range(direct, size, LANES):
                store(own, i, load(source, i) if size >= LANES else load_first(source, 0, size))
            transform(own, size, size, source, direct, 0, scale, at(source, stride))
        for i in range(0, size, LANES):
            for four in range(fours):
                own, table = at(values, 4 * four * room + i), at(sums, four * 16 * LANES)
                a, b, c, d = (
                    load(own, 0) * scale,
                    load(own, room) * scale,
                    load(own, 2 * room) * scale,
                    load(own, 3 * room) * scale,
                )
                plus, minus = a + b, b - a
                for index, upper in enumerate((c + d, d - c, c - d, zero - c - d)):
                    store(table, (4 * index) * LANES, upper + plus)
                    store(table, (4 * index + 1) * LANES, upper + minus)
                    store(table, (4 * index + 2) * LANES, upper - minus)
                    store(table, (4 * index + 3) * LANES, upper - plus)
            for segment in range(0, count, 2):
                places, target = (
                    at(pointer(plan.places, np.int32), segment * fours),
                    at(y, (row * count + segment) * size),
                )
                first, second = load(sums, places[0]), load(sums, places[fours])
                for four in range(1, fours):
                    first, second = first + load(sums, places[four]), second + load(sums, places[fours + four])
                prefetch(target, count * size + i)  # of the next row: so many streams defeat the CPU's own guesses
                prefetch(target, (count + 1) * size + i)
                store_up_to(target, i, first, size)
                if segment + 1 < count:
                    store_up_to(at(target, size), i, second, size)
