"""``python -m bench.host`` times the host's share of a call through Triton, with the launch itself doing nothing."""

import statistics
import time
from collections.abc import Callable
from unittest import mock

import torch

import gpuproj
from bench.pages import DOCS, fill
from gpuproj.reports.tables import table
from gpuproj.state import binding
from gpusim import card


def ratio(ours: Callable[[], object], theirs: Callable[[], object]) -> str:
    def seconds(call: Callable[[], object]) -> float:
        start = time.thread_time()
        for _ in range(200):
            call()
        return time.thread_time() - start

    return f"{statistics.median(seconds(ours) / seconds(theirs) for _ in range(41)):.1f}×"


def row(method: str) -> list[str]:
    layer, linear = gpuproj.make(method, 4096, 512, seed=0), torch.nn.Linear(8, 8, bias=False)
    x, tiny, up, tiny_up = (torch.randn(1, width, requires_grad=True) for width in (4096, 8, 512, 8))
    training = ratio(lambda: layer(x).backward(up), lambda: linear(tiny).backward(tiny_up))
    x, tiny = x.detach(), tiny.detach()
    with torch.no_grad():
        return [f"`{method}`", ratio(lambda: layer(x), lambda: linear(tiny)), training]


if __name__ == "__main__":
    with card.installed(), mock.patch.object(binding, "COMPARED_BYTES", 0):  # no bytes are compared on a GPU
        rows = [row(method) for method in ("rotation", "phd", "ksparse")]
    fill(DOCS / "gpu.md", "host", table(["4096 → 512", "forward", "forward and backward"], rows))
