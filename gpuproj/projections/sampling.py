"""Turns a seed into random structure, the same on every platform and in every release.

Only Philox's raw words are used, since NumPy and torch promise no stable stream for their distributions, and
only arithmetic that IEEE 754 rounds exactly. The order of draws and every constant here are part of the format:
changing one changes users' matrices.
"""

import math
from collections.abc import Iterator

import numpy as np

from gpuproj_kernels.structures import hash64

BLOCK = 1 << 18  # words drawn at a time
DENSE_FROM = 1 / 16  # the density from which a matrix is drawn and stored as bits


def list_capacity(entries: int, p: float) -> int:
    """Room for the nonzeros of ``entries`` coin flips, short with probability below 1e-20.

    A buffer's shape must not depend on the seed, or one seed's state could not replace another's.
    """
    return min(entries, math.ceil(entries * p + 10 * math.sqrt(entries * p)) + 40)


class Stream:
    """The random words for one seed and one method."""

    def __init__(self, seed: int, method: str) -> None:
        self._philox = np.random.Philox(key=seed | hash64(method) << 64)

    def words(self, *shape: int) -> np.ndarray:
        return self._philox.random_raw(shape).astype("<u8", copy=False)

    def signs(self, *shape: int) -> np.ndarray:
        count = math.prod(shape)
        bits = np.unpackbits(self.words(-(-count // 64)).view(np.uint8), count=count, bitorder="little")
        return (1 - 2 * bits.view(np.int8)).reshape(shape)

    def subsets(self, rows: int, k: int, n: int) -> np.ndarray:
        """For each row, k distinct numbers below n in rising order. The time is in proportion to ``rows * k``."""
        result = np.empty((rows, k), np.int32)
        if 8 * k > n:
            for part, chosen in self._subset_masks(rows, k, n):
                result[part] = (np.flatnonzero(chosen) % n).reshape(-1, k)
            return result
        for part in _row_blocks(rows, k):
            block = result[part]
            block[:] = self.words(*block.shape) % np.uint64(n)
            unsettled = np.arange(len(block))
            while len(unsettled):  # redrawing repeats treats all numbers alike, so the subset is uniform
                drawn = np.sort(block[unsettled], axis=1)
                repeats = drawn[:, 1:] == drawn[:, :-1]
                drawn[:, 1:][repeats] = self.words(int(repeats.sum())) % np.uint64(n)
                block[unsettled] = drawn
                unsettled = unsettled[repeats.any(1)]
        return result

    def subset_bits(self, rows: int, k: int, n: int) -> np.ndarray:
        """For each row, n packed bits of which exactly k are set."""
        masks = self._subset_masks(rows, k, n)
        return np.concatenate([np.packbits(chosen, axis=1, bitorder="little") for _, chosen in masks])

    def _subset_masks(self, rows: int, k: int, n: int) -> Iterator[tuple[slice, np.ndarray]]:
        """Choose the k smallest of n random keys. Their low bits are their positions, so no two tie."""
        for part in _row_blocks(rows, n):
            keys = self.words(part.stop - part.start, n) << np.uint64(n.bit_length()) | np.arange(n, dtype=np.uint64)
            yield part, keys <= np.partition(keys, k - 1, axis=1)[:, k - 1 : k]

    def bits(self, rows: int, n: int, p: float) -> np.ndarray:
        """For each row, n packed bits, each set with probability p, to 40 binary places."""
        result = np.empty((rows, -(-n // 8)), np.uint8)
        digits = format(min(round(p * 2**40), 2**40 - 1), "040b").rstrip("0")
        for part in _row_blocks(rows, -(-n // 64)):
            block = np.zeros((part.stop - part.start, -(-n // 64)), "<u8")
            for digit in reversed(digits):  # OR with a fair bit takes q to (1 + q) / 2, and AND takes it to q / 2
                (np.bitwise_or if digit == "1" else np.bitwise_and)(block, self.words(*block.shape), out=block)
            result[part] = block.view(np.uint8)[:, : result.shape[1]]
        result[:, -1] &= 0xFF >> -n % 8
        return result

    def lists(self, rows: int, n: int, p: float) -> tuple[np.ndarray, np.ndarray]:
        """Offsets and indices for entries that are each present with a small probability p, by geometric gaps."""
        total, capacity = rows * n, list_capacity(rows * n, p)
        uniform = ((self.words(capacity) >> np.uint64(11)) + np.uint64(1)) * 2.0**-53
        with np.errstate(over="ignore", divide="ignore"):
            gaps = np.minimum(_log(uniform) / _log_ratio(-p / (2 - p)), total).astype(np.int64)
        positions = np.cumsum(gaps + 1) - 1
        positions = positions[np.logical_and.accumulate(positions < total)]
        indices = np.zeros(capacity, np.int32)
        indices[: len(positions)] = positions % n
        return np.searchsorted(positions, np.arange(rows + 1) * n).astype(np.int64), indices

    def normals(self, count: int, scale: float) -> np.ndarray:
        """fp32 normal variates times ``scale``, by Marsaglia's polar method."""
        result, filled = np.empty(count, np.float32), 0
        while filled < count:
            points = (self.words(1 << 13).view("<i4") + 0.5).reshape(-1, 2).T * 2.0**-31
            radii = points[0] * points[0] + points[1] * points[1]
            points, radii = points[:, radii < 1], radii[radii < 1]
            values = (points * (scale * np.sqrt(-2 * _log(radii) / radii))).ravel()[: count - filled]
            result[filled : filled + len(values)] = values
            filled += len(values)
        return result


def _row_blocks(rows: int, words_per_row: int) -> Iterator[slice]:
    step = max(1, BLOCK // words_per_row)
    return (slice(start, min(start + step, rows)) for start in range(0, rows, step))


def _log_ratio(z: np.ndarray | float) -> np.ndarray | float:
    """log((1 + z) / (1 - z)) for |z| < 0.18, by its series."""
    square, series = z * z, 0.0 * z
    for power in range(21, 0, -2):
        series = series * square + 2 / power
    return z * series


def _log(x: np.ndarray) -> np.ndarray:
    """The logarithm. The last bit of libm's differs between platforms."""
    fraction, exponent = np.frexp(x)
    middle = math.sqrt(0.5)
    return _log_ratio((fraction - middle) / (fraction + middle)) + (exponent - 0.5) * 0.6931471805599453
