"""What commands print besides their tables."""

import contextlib
import json
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

LOG_SECONDS = 15


def print_json(document: Any) -> None:
    print(json.dumps(document, indent=1))


@contextlib.contextmanager
def progress(description: str, shown: bool = True) -> Iterator[Callable[[int, int | None], None]]:
    """Yields ``update(done, total)``. A terminal gets a bar on standard error; a log gets a line now and then."""
    console = Console(stderr=True)
    live = shown and console.is_terminal
    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    with (
        Progress(*columns, console=console, transient=True, redirect_stdout=False)
        if live
        else contextlib.nullcontext() as bar
    ):
        task, logged = bar.add_task(description, total=None) if bar else None, time.monotonic()

        def update(done: int, total: int | None) -> None:
            nonlocal logged
            if bar is not None and task is not None:
                bar.update(task, completed=done, total=total)
            elif shown and time.monotonic() > logged + LOG_SECONDS:
                logged = time.monotonic()
                print(f"{description}: {done:,}{f' of {total:,}' if total else ''}", file=sys.stderr)

        yield update
