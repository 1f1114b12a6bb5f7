"""Keeps torch's fp32 matmul in fp32 when the program has allowed TF32 or bf16 elsewhere."""

import threading
from typing import Any

import torch


class _Strict:
    """torch has no setting for one call or thread, so the global one is tightened while any product of ours runs.

    Other threads' products are then only more exact than they asked for.
    """

    def __init__(self, setting: Any) -> None:
        self._setting, self._lock, self._users, self._before = setting, threading.Lock(), 0, ""

    def __enter__(self) -> None:
        with self._lock:
            self._users += 1
            if (current := self._setting.fp32_precision) in ("tf32", "bf16"):
                self._before, self._setting.fp32_precision = current, "ieee"

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if self._before and not self._users:
                self._setting.fp32_precision = "none"  # it may have been inherited from a wider setting
                if self._setting.fp32_precision != self._before:
                    self._setting.fp32_precision = self._before
                self._before = ""


_backends: Any = torch.backends
_CUDA, _OTHERS = _Strict(_backends.cuda.matmul), _Strict(_backends.mkldnn.matmul)


def strict(device: torch.device) -> _Strict:
    return _CUDA if device.type == "cuda" else _OTHERS
