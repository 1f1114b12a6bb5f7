"""Knows whether this process is a forked child, where an inherited OpenMP pool hangs or aborts."""

import functools
import multiprocessing
import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch

F = TypeVar("F", bound=Callable[..., Any])

# A worker may import this package only after it was forked.
in_child = multiprocessing.parent_process() is not None and multiprocessing.get_start_method(True) != "spawn"


def _note_fork() -> None:
    global in_child
    in_child = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def safe(function: F) -> F:
    """In a forked child, torch keeps to one thread while ``function`` runs, and so out of the inherited pool."""

    @functools.wraps(function)
    def guarded(*arguments: Any, **options: Any) -> Any:
        if not in_child or torch.compiler.is_compiling() or (threads := torch.get_num_threads()) == 1:
            return function(*arguments, **options)
        torch.set_num_threads(1)
        try:
            return function(*arguments, **options)
        finally:
            torch.set_num_threads(threads)

    return cast(F, guarded)
