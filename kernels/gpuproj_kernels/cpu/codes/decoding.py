"""Records to their levels, or straight to their products with a few queries. Each part owns whole rows.

Sixteen symbols are spread over the lanes by one permute and one shift, and further permutes look their levels up.
Bound by those permutes.
"""

import functools
from typing import Any

import numpy as np
import torch
from numba import types
from torch import Tensor

from gpuproj_kernels.codebooks import FACTOR_BYTES, Codebook
from gpuproj_kernels.cpu.codes import scan
from gpuproj_kernels.cpu.codes.levels import by_codebook, finder
from gpuproj_kernels.cpu.runtime.launch import Launcher
from gpuproj_kernels.cpu.runtime.simd import (
    I32,
    I64,
    LANES,
    REGISTER,
    Code,
    Plan,
    Pointer,
    at,
    constants,
    copy,
    emits,
    load,
    load_first,
    multiply_add,
    pointer,
    recast,
    splat,
    store_first,
    sum_lanes,
)
from gpuproj_kernels.layouts import aligned, padded
from gpuproj_kernels.reference.codes import costs_from

FEW_QUERIES = 8  # for more, a matmul over decoded rows is faster
DECODED_VALUES = 1 << 20  # at a time, so that they stay in the cache
OVERREAD = scan.STEP_BYTES  # the most that is read past a record's symbols


@emits(lambda *_: types.float32)
def _decode(
    code: Code, v: Any, record: Any, groups: Any, width: Any, paths: Any, query: Any, levels: Any, places: Any
) -> Any:
    """Fills v, with up to 15 values past the row, and returns ``v @ query``.

    ``places`` has, for each lane, which of eight overlapping words holds its symbol, and then how far up.
    """
    b, zero = code.b, code.read(v).type(None)
    which, shifts, one = code.read(places), code.read(places, LANES), code.splat(I32(1))

    def decode(bits: int, trellis: bool) -> Any:
        find = finder(code, levels, 1 << bits + trellis)
        last, even, odd = code.variable(constants(I32, [0] * LANES)), code.variable(zero), code.variable(zero)
        with code.loop(groups) as group:
            first, place = code.at(record, b.mul(group, I64(2 * bits))), b.mul(group, I64(LANES))
            words = code.join([code.read(b.bitcast(code.at(first, skip), I32.as_pointer()), 0, 4) for skip in (0, 2)])
            index = b.lshr(code.look_up([words], which), shifts)
            if trellis:  # as SUBSETS: the parities of the path bits 0, 1 and 3 symbols back, and of that 2 back
                one_back, two_back, three_back = (
                    code.shuffle(b.load(last), index, range(LANES - age, 2 * LANES - age)) for age in (1, 2, 3)
                )
                b.store(index, last)
                index = b.xor(index, b.and_(b.xor(one_back, three_back), one))
                index = b.or_(b.add(index, index), b.and_(two_back, one))
            found = find(index)
            code.write(v, place, found)
            total = code.multiply_add(found, code.read(query, place), b.load(even))
            b.store(b.load(odd), even)  # they take turns, so that an addition need not wait for the last
            b.store(total, odd)
        return code.sum_lanes(b.fadd(b.load(even), b.load(odd)))

    return by_codebook(code, width, paths, range(1, 9), decode)


def decode_rows(plan: Plan, x: Pointer, y: Pointer, n: int, stride: int, scratch: int, part: int, parts: int) -> None:
    """With a ``count`` of queries, y is ``(count, n)``. Each is padded with zeros to ``room``, or ``interleaved``.

    Products are multiplied by the record's scale if ``factors`` is 1, and have its norm added too if that is 2.
    """
    m, room, stop = plan.width, plan.room, n * (part + 1) // parts
    v, spare = pointer(scratch, np.float32), pointer(scratch + 4 * room, np.uint8)
    queries, levels = pointer(plan.queries, np.float32), pointer(plan.levels, np.float32)
    places = pointer(plan.places, np.int32)
    for row in range(n * part // parts, stop):
        record = at(recast(x, np.uint8), row * stride)
        if (n - 1 - row) * stride < OVERREAD:  # nothing may be read past the last record
            copy(spare, record, plan.symbol_bytes)
            record = spare
        direct = not plan.count and (stop - 1 - row) * m >= LANES  # the next rows overwrite what spills
        if plan.interleaved:
            y[row] = scan.product(record, plan.symbol_bytes, plan.bits, plan.trellis, queries, levels)
        else:
            target = at(y, row * m) if direct else v
            first = _decode(target, record, room // LANES, plan.bits, plan.trellis, queries, levels, places)
            if plan.count:
                y[row] = first
        if not (plan.count or direct):
            for i in range(0, m, LANES):
                store_first(y, row * m + i, load_first(v, i, m - i), m - i)
        for index in range(1, plan.count):
            query, total = at(queries, index * room), splat(v, 0)
            for i in range(0, room, LANES):
                total = multiply_add(load(v, i), load(query, i), total)
            y[index * n + row] = sum_lanes(total)
        if plan.factors:
            copy(v, at(recast(x, np.uint8), row * stride + plan.symbol_bytes), FACTOR_BYTES)
            for index in range(plan.count):
                y[index * n + row] = y[index * n + row] * v[1] + (v[0] if plan.factors == 2 else np.float32(0))


@functools.lru_cache(64)
def _launcher(book: Codebook, m: int) -> Launcher:
    room, starts = m + -m % LANES, np.arange(LANES) * book.bits ^ 7 * (book.code == "sign")
    halves = starts // 16  # the words at even ones are loaded first, then those two bytes on
    return Launcher(
        decode_rows,
        torch.float32,
        5 * room + OVERREAD,
        width=m,
        room=room,
        bits=book.bits,
        trellis=int(book.code == "trellis"),
        symbol_bytes=book.symbol_bytes(m),
        levels=np.resize(book.levels, max(REGISTER, len(book.levels))),
        places=np.append(halves // 2 + halves % 2 * 4, starts % 16).astype(np.int32),
        queries=np.zeros(room, np.float32),
        count=0,
        interleaved=0,
        factors=0,
    )


def _run(launcher: Launcher, records: Tensor, y: Tensor, cycles: float) -> Tensor:
    launcher.run(records.data_ptr(), y.data_ptr(), len(records), records.stride(0), len(records), len(records) * cycles)
    return y


def values(book: Codebook, records: Tensor, m: int) -> Tensor:
    return _run(_launcher(book, m), records, records.new_empty((len(records), m), dtype=torch.float32), m)


def costs(book: Codebook, records: Tensor, queries: Tensor, norms: bool) -> Tensor:
    count, m = queries.shape
    if count > FEW_QUERIES:
        return costs_from(values, DECODED_VALUES, book, records, queries, norms)
    alone = count == 1 and book.bits in scan.BITS
    rows = scan.interleaved(book, queries[0].numpy()) if alone else aligned(padded(queries.numpy(), LANES), "f4")
    factors = (book.code != "sign") * (1 + norms)
    launcher = _launcher(book, m).given(queries=rows.ctypes.data, count=count, interleaved=alone, factors=factors)
    return _run(launcher, records, queries.new_empty(count, len(records)), m * (1 + count / 8))
