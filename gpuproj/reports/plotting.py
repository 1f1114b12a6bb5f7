"""Figures written straight to a file, with no window and no global matplotlib state."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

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
