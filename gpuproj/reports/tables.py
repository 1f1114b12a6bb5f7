"""Plain-text tables that are also valid Markdown."""

import io
from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Cells are shown as they are, never read as markup, and never cut short."""
    grid = Table(*header, box=box.MARKDOWN, show_edge=False, pad_edge=False)
    for row in rows:
        grid.add_row(*("" if cell is None else str(cell) for cell in row))
    text = io.StringIO()
    Console(file=text, width=1000, markup=False, emoji=False, color_system=None, force_jupyter=False).print(grid)
    return "\n".join(line.rstrip() for line in text.getvalue().splitlines())
