"""Knows whether this process is a forked child, where an inherited OpenMP pool hangs or aborts."""

import multiprocessing
import os

# A worker may import this package only after it was forked.
in_child = multiprocessing.parent_process() is not None and multiprocessing.get_start_method(True) != "spawn"


def _note_fork() -> None:
    global in_child
    in_child = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
