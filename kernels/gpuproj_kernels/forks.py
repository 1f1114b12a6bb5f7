"""Knows whether this process is a forked child, where an inherited OpenMP pool hangs or aborts."""

import os

in_child = False


def _note_fork() -> None:
    global in_child
    in_child = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
