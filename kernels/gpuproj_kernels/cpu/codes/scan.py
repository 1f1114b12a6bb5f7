"""The scan of ``reference.codes``, in two passes over each row. Each part owns a range of rows, and its own heaps.

The first pass estimates a product in integers (``planes`` or ``nibbles``), and takes off a margin for its rounding.
Only a row that may then beat a query's worst is decoded and scored in fp32. So the results do not depend on the number
of queries or threads. Few queries go straight from a record's bytes to its products; for more, a tile of rows is
decoded once.
"""

import array
import functools
import math
from collections.abc import Callable
from types import FunctionType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpuproj_kernels.codebooks import EMPTY, FACTOR_BYTES, ZERO_SLACK, Codebook, Scan, Scanner
from gpuproj_kernels.cpu.codes import decoding, nibbles, planes
from gpuproj_kernels.cpu.codes.nibbles import TABLE_BYTES, fill_tables
from gpuproj_kernels.cpu.codes.planes import DEVIATIONS, PLANE, QUERIES, ROWS, RUN, ZERO, screen
from gpuproj_kernels.cpu.runtime.launch import Launcher, parts_for
from gpuproj_kernels.cpu.runtime.simd import (
    LANES,
    Plan,
    Pointer,
    at,
    call,
    copy,
    jitted,
    load,
    load_first,
    multiply_add,
    pointer,
    recast,
    splat,
    sum_lanes,
)
from gpuproj_kernels.structures import ceil_div

MANY_QUERIES, MOST_QUERIES = 4, 512  # from which a tile pays, and that the second-level cache holds
BLOCK = 128  # rows, which stay in the first-level cache from one query to the next
MARGIN = 144  # bytes that may be read around a record
LARGEST_SUM = 254  # of a run's positive or negative weights: with their roundings, times 127, it fits 16 bits
ASKED, COUNT, K, NORMS, MASK, ZERO_RECORD, COSTS, FOUND, HEAPS = range(9)  # the places of one call's arguments
# Each codebook has a copy of the kernel, with its own values for these.
estimate: Any = None
unpack: Any = None
SIGN, GROUP = False, 0


@jitted
def _round_query(plan: Plan, query: Pointer, factor: float, target: Pointer, spread: Pointer) -> tuple[float, float]:
    """Fills ``target`` in the planes' order. ``factor`` times a product is at least ``estimate * gain + bias``."""
    order, top, widest = pointer(plan.order, np.int64), 0.0, 0.0
    for i in range(plan.room):
        spread[i] = query[order[i]] if order[i] >= 0 else 0
        top = max(top, abs(spread[i]))
    for run in range(0, plan.room, RUN * PLANE):
        for pair in range(run, run + PLANE, 2):
            size = total = 0.0
            for i in range(pair, pair + RUN * PLANE, PLANE):
                size, total = size + abs(spread[i]) + abs(spread[i + 1]), total + spread[i] + spread[i + 1]
            widest = max(widest, (size + abs(total)) / 2)
    step = max(top / 127, widest / LARGEST_SUM, 1e-300)
    total = squares = errors = along = 0.0
    for i in range(plan.room):
        rounded = np.rint(spread[i] * (1 / step))
        error = rounded * step - spread[i]
        target[i], total = np.int8(rounded), total + rounded
        squares, errors, along = squares + np.float64(spread[i]) ** 2, errors + error**2, along + error * spread[i]
    # What is random, what one large weight can add, and what adds up in a row that is parallel to the query.
    margin = DEVIATIONS * math.sqrt(errors + squares * plan.typical**2) + top * plan.largest
    margin += 2 * math.sqrt(plan.width / max(squares, 1e-300)) * (abs(along) + squares * plan.along)
    return factor * step * plan.unit, -factor * ZERO * total * step * plan.unit - abs(factor) * margin


@jitted
def _prepare(plan: Plan, given: Pointer, terms: Pointer, weights: Pointer, spare: Pointer, tiled: bool) -> None:
    """``terms`` is ``(groups, 3, QUERIES)``, as ``screen`` takes them. Lanes with no query get a limit of -inf."""
    room, words, factor = plan.room, pointer(plan.words, np.int64), -2.0 if given[NORMS] else -1.0
    for j in range(given[COUNT] + -given[COUNT] % QUERIES):
        own, query = at(terms, j // QUERIES * 2 * QUERIES + j), at(pointer(given[ASKED], np.float32), j * plan.width)
        own[2 * QUERIES] = np.inf if j < given[COUNT] else -np.inf
        if j >= given[COUNT]:
            continue
        rounded = recast(at(spare, room), np.int8) if tiled else at(weights, j * plan.apart)
        if plan.sign:
            own[0], own[QUERIES] = 1, 0
            for i in range(plan.width):
                rounded[i >> 3] = (rounded[i >> 3] if i & 7 else 0) | (query[i] > 0) << 7 - (i & 7)
        elif plan.tabled and not tiled:
            own[0], own[QUERIES] = fill_tables(plan, query, factor, rounded, spare)
        else:
            own[0], own[QUERIES] = _round_query(plan, query, factor, rounded, spare)
        for index in range(plan.word_count * RUN if tiled else 0):
            start = words[index // RUN]
            source = at(rounded, (start - start % PLANE) // ROWS + start % PLANE + index % RUN * PLANE)
            copy(at(weights, (j - j % QUERIES) * room + 4 * (index * QUERIES + j % QUERIES)), source, 4)


@jitted
def _exact_cost(plan: Plan, given: Pointer, record: Pointer, j: int, v: Pointer) -> float:
    m, query, total = plan.width, at(pointer(given[ASKED], np.float32), j * plan.width), splat(v, 0)
    call(plan.decode, (plan.decoding, record, v, 1, plan.size, 0, 0, 1))
    for i in range(0, m - m % LANES, LANES):
        total = multiply_add(load(v, i), load(query, i), total)
    if m % LANES:
        last = m - m % LANES
        total = multiply_add(load_first(v, last, m - last), load_first(query, last, m - last), total)
    copy(v, at(record, plan.size - FACTOR_BYTES), FACTOR_BYTES)
    norm = v[0] if given[NORMS] else np.float32(0)
    if given[ZERO_RECORD]:  # as reference.codes.is_zero
        zero = pointer(given[ZERO_RECORD], np.uint8)
        copy(at(v, 2), at(zero, plan.size - FACTOR_BYTES), 4)
        same = abs(v[0] - v[2]) <= ZERO_SLACK * v[2]
        for i in range(min(4, plan.size - FACTOR_BYTES) if v[2] else 0):
            same &= record[i] == zero[i]
        norm += np.float32(same)
    return sum_lanes(total) * np.float32(-2 if given[NORMS] else -1) * v[1] + norm


@jitted
def _sift(heap: Pointer, size: int, key: int) -> None:
    """Puts a key in the place of the largest, if it is less."""
    place = 0
    while key < heap[place]:
        child = 2 * place + 1
        if child + 1 < size and heap[child + 1] > heap[child]:
            child += 1
        heap[place] = max(key, heap[child]) if child < size else key
        place = child if child < size and key < heap[child] else place


@jitted
def _cost_of(key: int, spare: Pointer) -> float:
    recast(spare, np.int32)[0] = key >> 32 ^ key >> 63 & 0x7FFFFFFF
    return spare[0]


@jitted
def _offer(heap: Pointer, k: int, cost: float, row: int, spare: Pointer) -> float:
    """Returns the cost that the next row must beat."""
    if cost < np.inf:
        spare[0] = cost + np.float32(0)  # no negative zero
        bits = recast(spare, np.int32)[0]
        _sift(heap, k, np.int64(bits ^ bits >> 31 & 0x7FFFFFFF) << 32 | row)
    return _cost_of(heap[0], spare)


@jitted
def _results(heaps: Pointer, plan: Plan, given: Pointer, parts: int, spare: Pointer) -> None:
    """Merges the parts' heaps into the first, and takes its keys out from the largest."""
    count, k, costs, rows = given[COUNT], given[K], pointer(given[COSTS], np.float32), pointer(given[FOUND], np.int64)
    for j in range(count):
        heap, query, offset = at(heaps, j * k), at(pointer(given[ASKED], np.float32), j * plan.width), 0.0
        for part in range(1, parts):
            for i in range(k):
                _sift(heap, k, heap[part * count * k + i])
        for i in range(plan.width if given[NORMS] else 0):
            offset += query[i] * query[i]
        for place in range(k - 1, -1, -1):
            cost = _cost_of(heap[0], spare)
            costs[j * k + place] = max(np.float32(offset) + cost, 0) if given[NORMS] else cost
            rows[j * k + place] = -1 if heap[0] == EMPTY else heap[0] & 0xFFFFFFFF
            _sift(heap, place, heap[place])


@jitted
def _any(flags: Pointer, count: int) -> bool:
    found = np.int32(0)
    for i in range(count // 4):
        found |= recast(flags, np.int32)[i]
    return found != 0


def scan_rows(plan: Plan, x: Pointer, y: Pointer, n: int, size: int, scratch: int, part: int, parts: int) -> None:
    """y is the arguments of one call, and then a heap for each part and query. With no rows, it gives the results."""
    given = recast(y, np.int64)
    count, k, room, steps = given[COUNT], given[K], plan.room, plan.steps
    if not n:
        _results(at(given, HEAPS), plan, given, size, pointer(scratch, np.float32))
        return
    heaps, mask, tables = (
        at(given, HEAPS + part * count * k),
        pointer(given[MASK], np.uint8),
        pointer(plan.tables, np.uint8),
    )
    lanes, tiled, masked, norms = (
        count + -count % QUERIES,
        count >= MANY_QUERIES and not SIGN,
        given[MASK] != 0,
        given[NORMS] != 0,
    )
    tile, weights = pointer(scratch, np.uint8), pointer(scratch + ROWS * room, np.int8)
    terms = recast(at(weights, max(lanes, MANY_QUERIES * TABLE_BYTES) * room), np.float32)
    factors, members = at(terms, 3 * lanes), recast(at(terms, 3 * lanes + 2 * ROWS), np.int32)
    flags, guesses, v = at(members, ROWS), at(factors, 4 * ROWS), at(factors, 4 * ROWS + GROUP)
    padded, stop = recast(at(v, 2 * room + MARGIN), np.uint8), n * (part + 1) // parts
    _prepare(plan, given, terms, weights, v, tiled)
    for first in range(n * part // parts, stop, BLOCK):
        rows, block = min(BLOCK, stop - first), at(recast(x, np.uint8), first * size)
        if first * size < MARGIN or (n - first - rows) * size < MARGIN + GROUP * size:
            copy(padded, block, rows * size)
            block = padded
        for j in range(0 if tiled else count):
            own, query = at(terms, j // QUERIES * 2 * QUERIES + j), at(weights, j * plan.apart)
            for i in range(0, rows, GROUP):
                if masked and i + GROUP <= rows and not _any(at(mask, first + i), GROUP):
                    continue
                below = estimate(at(block, i * size), size, norms, steps, tables, query, own, guesses)
                for row in range(i, min(i + GROUP, rows) if below else i):
                    if below >> row - i & 1 and (not masked or mask[first + row]):
                        cost = guesses[row - i] if SIGN else _exact_cost(plan, given, at(block, row * size), j, v)
                        own[2 * QUERIES] = _offer(at(heaps, j * k), k, cost, first + row, v)
        i = 0
        while tiled and i < rows:
            held = 0
            while held < ROWS and i < rows:
                if not masked or mask[first + i]:
                    unpack(at(block, i * size), steps, tables, at(tile, held * PLANE))
                    copy(at(factors, 2 * held), at(block, (i + 1) * size - FACTOR_BYTES), FACTOR_BYTES)
                    factors[2 * held], members[held], held = factors[2 * held] if norms else 0, i, held + 1
                i += 1
            for group in range(0, count if held else 0, QUERIES):
                own, words = at(terms, 3 * group), pointer(plan.words, np.int64)
                if screen(tile, words, plan.word_count, at(weights, group * room), own, factors, flags):
                    for row in range(held):
                        for lane in range(QUERIES if flags[row] else 0):
                            if flags[row] >> lane & 1:
                                cost = _exact_cost(plan, given, at(block, members[row] * size), group + lane, v)
                                heap = at(heaps, (group + lane) * k)
                                own[2 * QUERIES + lane] = _offer(heap, k, cost, first + members[row], v)
    if parts == 1:
        _results(heaps, plan, given, 1, v)


def _for_few_queries(book: Codebook) -> Any:
    return nibbles if book.bits == 1 and book.code != "sign" else planes


@functools.cache
def _kernel(book: Codebook) -> Callable[..., None]:
    few = _for_few_queries(book)
    own = globals() | {"estimate": few.estimator(book), "unpack": planes.unpacker(book)}
    own |= {"SIGN": book.code == "sign", "GROUP": few.GROUP}
    return FunctionType(scan_rows.__code__, own, f"scan_{book.code}_{book.bits}")


def scanner(book: Codebook, m: int, place: torch.device) -> Scanner:
    layout, size, decode = planes.layout_of(book, m), book.record_bytes(m), decoding.bind(book, m, MARGIN)
    room = ceil_div(len(layout.order), RUN * PLANE) * RUN * PLANE
    used = np.resize(layout.order >= 0, room).reshape(-1, RUN, PLANE // 4, 4).any((1, 3))
    words = np.array([run * RUN * ROWS * PLANE + 4 * word for run, word in zip(*np.nonzero(used), strict=True)])
    most = max(QUERIES, min(MOST_QUERIES, (1 << 22) // room))
    tabled = _for_few_queries(book) is nibbles
    launcher = Launcher(
        _kernel(book),
        torch.float32,
        (ROWS + 12 + most + MANY_QUERIES * TABLE_BYTES) * (room + 12) + (BLOCK + nibbles.GROUP) * size + 8 * MARGIN,
        **dict(zip(["typical", "largest", "along"], map(float, layout.errors), strict=True)),
        **nibbles.weights_of(book),
        tabled=int(tabled),
        apart=room * (TABLE_BYTES if tabled else 1),
        sign=int(book.code == "sign"),
        width=m,
        room=room,
        size=size,
        steps=layout.steps,
        unit=layout.unit,
        order=layout.order,
        tables=layout.tables,
        words=words,
        word_count=len(words),
        decode=decode.kernel,
        decoding=decode,
    )

    def scan(records: Tensor, queries: Tensor, k: int, how: Scan) -> tuple[Tensor, Tensor]:
        count, n = queries.shape[0], records.shape[0]
        if count > most:
            costs, rows = zip(*(scan(records, some, k, how) for some in queries.split(most)), strict=True)
            return torch.cat(costs), torch.cat(rows)
        cycles = n * (size / 4 + count * m / 50)
        parts = parts_for(ceil_div(n, BLOCK), cycles)
        found = queries.new_empty(count, k), queries.new_empty(count, k, dtype=torch.int64)
        given = array.array("q", [EMPTY]) * (HEAPS + parts * count * k)
        addresses = (0 if tensor is None else tensor.data_ptr() for tensor in (how.mask, how.zero, *found))
        given[:HEAPS] = array.array("q", [queries.data_ptr(), count, k, how.norms, *addresses])
        launcher.run(records.data_ptr(), given.buffer_info()[0], n, size, parts, cycles)
        if parts > 1:
            launcher.run(0, given.buffer_info()[0], 0, parts, 1, 0)
        return found

    return scan
