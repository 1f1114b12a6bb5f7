"""``python -m bench.levels`` shows how the trellis's levels were found, and what more states would gain.

The levels are pinned in ``gpuproj_kernels/levels.json``. This prints new ones, and never writes them.
"""

import json

import numpy as np
import scipy.stats
import torch

from gpuproj_kernels.codebooks import Codebook
from gpuproj_kernels.cpu import codes

WIDTH = 1024
ROWS = torch.randn(4096, WIDTH, generator=torch.Generator().manual_seed(0))
ROWS *= WIDTH**0.5 / ROWS.norm(dim=1, keepdim=True)
POLYNOMIALS = {8: (0o13, 0o04), 16: (0o23, 0o04), 32: (0o45, 0o10), 64: (0o103, 0o024)}  # Ungerboeck's


def quantised(bits: int, levels: np.ndarray) -> np.ndarray:
    book = Codebook("trellis", bits, levels.astype(np.float32))
    records = torch.empty(len(ROWS), book.record_bytes(WIDTH), dtype=torch.uint8)
    codes.encode(book, ROWS, records)
    return codes.values(book, records, WIDTH).numpy()


def squared_tangent(u: np.ndarray, v: np.ndarray) -> float:
    """The variance of an estimate is in proportion to this."""
    u, v = u.astype(float), v.astype(float)
    return float(np.mean((u * u).sum(1) * (v * v).sum(1) / (u * v).sum(1) ** 2 - 1))


def train(bits: int) -> np.ndarray:
    """The best of some Gaussian spacings, then Lloyd's iteration where every level has many samples."""
    count, u = 2 << bits, ROWS.numpy()
    spacing = scipy.stats.norm.ppf((np.arange(count) + 0.5) / count)
    levels = min((s * spacing for s in np.linspace(1, 1.8, 17)), key=lambda v: squared_tangent(u, quantised(bits, v)))
    for _ in range(30 if bits <= 5 else 0):
        v = quantised(bits, levels)
        which = np.searchsorted(levels[count // 2 :].astype(np.float32), np.abs(v).ravel())
        upper = np.bincount(which, (u * np.sign(v)).ravel()) / np.bincount(which)
        levels = np.concatenate([-upper[::-1], upper])
    return levels


def with_states(states: int, levels: np.ndarray, u: np.ndarray) -> float:
    """The least mean squared error of any path through a larger trellis."""
    windows, (first, second) = np.arange(2 * states), POLYNOMIALS[states]
    subsets = 2 * (np.bitwise_count(windows & first) & 1) + (np.bitwise_count(windows & second) & 1)
    costs = np.where(np.arange(states), np.inf, np.zeros((len(u), 1)))
    for values in u.T:
        distances = ((values[:, None, None] - levels.reshape(-1, 4)) ** 2).min(1)
        costs = (costs.repeat(2, 1) + distances[:, subsets]).reshape(-1, 2, states).min(1)
    return float(costs.min(1).mean() / u.shape[1])


if __name__ == "__main__":
    for bits in range(1, 9):
        levels = train(bits)
        errors = {states: with_states(states, levels, ROWS[:200].numpy()) for states in POLYNOMIALS}
        gains = {states: round(error / errors[8], 3) for states, error in errors.items()}
        tangent, upper = squared_tangent(ROWS.numpy(), quantised(bits, levels)), levels[1 << bits :].round(5).tolist()
        print(json.dumps({"bits": bits, "tan²": tangent, "error by states": gains, "levels": upper}))
