"""What CUDA graphs ask of a product: no setup during a capture, and tables that outlive the graph."""

import contextvars
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

import torch

T = TypeVar("T")

captured: set[Any] = set()
"""The operators that a graph may point into. Nothing tells when a graph is gone, so they stay."""


def capturing(device: torch.device) -> bool:
    return device.type == "cuda" and torch.cuda.is_current_stream_capturing()


def refuse_during_capture(device: torch.device) -> None:
    if capturing(device):
        raise RuntimeError("a projection cannot be set up during CUDA graph capture: run the same call once before")


def set_up(device: torch.device, build: Callable[[], T]) -> T:
    """``build()``, for tensors that last: they must serve training later, on any stream.

    While torch.compile warms a graph up, it gives all that the thread allocates to the graph's pool, which reuses
    it. So on a GPU another thread builds.
    """
    refuse_during_capture(device)
    if device.type != "cuda":
        with torch.inference_mode(False):
            return build()

    def on_the_card() -> T:
        torch.cuda.set_device(device)  # and never set back: a new thread starts on card 0, which may be another rank's
        result = build()
        torch.cuda.current_stream(device).synchronize()
        return result

    return in_another_thread(on_the_card)


def in_another_thread(function: Callable[[], T]) -> T:
    """A bare thread, since executors take no work once the main thread has ended."""
    outcome: Future[T] = Future()

    def run() -> None:
        try:
            outcome.set_result(function())
        except BaseException as error:
            outcome.set_exception(error)

    try:
        threading.Thread(target=contextvars.copy_context().run, args=(run,)).start()
    except RuntimeError:  # nor do some versions of Python start a thread then
        run()
    return outcome.result()
