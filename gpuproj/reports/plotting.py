"""Figures written straight to a file, with no window and no global matplotlib state."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gpuproj.checks import arguments
from gpuproj.io import atomic

FORMATS = ("png", "svg", "pdf", "jpg")


def check_target(path: str | os.PathLike[str]) -> str:
    """Refuse a plot that could not be written, before the work is done. Returns its format."""
    arguments.extra("matplotlib", "plot")
    atomic.check_writable(Path(path))
    kind = Path(path).suffix[1:].lower()
    if kind not in FORMATS:
        raise ValueError(f"cannot draw {path}: a plot's name must end in one of {', '.join(FORMATS)}")
    return kind


def ratio_bars(axes: Any, names: Sequence[str], spreads: Any, colours: Sequence[str], label: str) -> None:
    """Bars that grow from 1, to the right for a gain and to the left for a loss. A spread is (median, low, high)."""
    median, low, high = np.array(spreads).T
    axes.barh(names, median - 1, left=1, color=colours)
    axes.hlines(names, low, high, color="black", linewidth=0.8)
    axes.axvline(1, color="black", linewidth=0.8)
    ends = min(low.min(), 1) / 1.3, max(high.max(), 1) * 1.3
    steps = (1, 2, 5) if ends[1] / ends[0] < 200 else (1,)
    ticks = [tick for power in range(-6, 7) for step in steps if ends[0] <= (tick := step * 10.0**power) <= ends[1]]
    axes.set(xscale="log", xlim=ends, ylim=(len(names) - 0.4, -0.6), xlabel=label)
    axes.set_xticks(ticks, [f"{tick:g}×" for tick in ticks])
    axes.minorticks_off()


@contextlib.contextmanager
def figure(
    path: str | os.PathLike[str], columns: int, rows: int = 1, title: str = "", size: tuple[float, float] = (4.2, 3.2)
) -> Iterator[list[Any]]:
    """Yields a grid's axes, each of ``size`` inches, row by row, and saves the figure afterwards."""
    kind = check_target(path)
    canvas = arguments.extra("matplotlib.figure", "plot").Figure(
        (size[0] * columns, size[1] * rows), layout="constrained"
    )
    if title:
        canvas.suptitle(title, parse_math=False)
    yield list(canvas.subplots(rows, columns, squeeze=False).flat)
    with atomic.replacing(Path(path)) as temporary:
        canvas.savefig(temporary, format=kind, dpi=90)
