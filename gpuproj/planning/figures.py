"""Numbers that say how they are known, and plain-text tables of them."""

import io
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

from rich import box
from rich.console import Console
from rich.table import Table


@dataclass(frozen=True)
class Figure:
    """``measured`` was observed on the sample, ``estimated`` comes from a model, ``proven`` from a theorem."""

    value: float
    basis: Literal["measured", "estimated", "proven"]

    def __float__(self) -> float:
        return float(self.value)

    def __str__(self) -> str:
        whole = isinstance(self.value, int) or 1e3 <= self.value < 1e12
        return f"{self.value:{',.0f' if whole else '.3g'}} ({self.basis})"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Cells are shown as they are, never read as markup, and never cut short."""
    grid = Table(*header, box=box.MARKDOWN, show_edge=False, pad_edge=False)
    for row in rows:
        grid.add_row(*("" if cell is None else str(cell) for cell in row))
    text = io.StringIO()
    Console(file=text, width=1000, markup=False, emoji=False, color_system=None, force_jupyter=False).print(grid)
    return "\n".join(line.rstrip() for line in text.getvalue().splitlines())
