"""Results as a table and a plot, and the machine that they came from."""

import importlib.metadata
import itertools
import os
import platform
import re
from pathlib import Path
from typing import Any

import torch

import gpuproj
from gpuproj.benchmark.suite import Result, Shape
from gpuproj.checks import cards
from gpuproj.reports import plotting, tables

PACKAGES = ("torch", "triton", "numba", "numpy", "scipy", "safetensors", "scikit-learn", "pyarrow")
PEERS = ("fht-cpu", "faiss-cpu", "traker", "fast-hadamard-transform", "sjlt")
KINDS = {
    "gpuproj": ("tab:blue", "gpuproj"),
    "dense": ("tab:gray", "dense matmul"),
    "rounded": ("silver", "dense, less exact"),
    "peer": ("tab:orange", "another way"),
    "copy": ("tab:green", "copying x"),
}


def environment() -> dict[str, Any]:
    versions = {"gpuproj": gpuproj.__version__, "python": platform.python_version()}
    for name in PACKAGES + PEERS:
        for distribution in importlib.metadata.distributions(name=name):
            versions.setdefault(name, distribution.version)
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    hardware = {
        "cpu": model[1] if model else platform.processor() or platform.machine(),
        "cpu_count": os.cpu_count(),
        "threads": torch.get_num_threads(),
        "vectors": torch.backends.cpu.get_cpu_capability(),
        "gpus": [cards.name(index) for index in range(torch.cuda.device_count())],
    }
    return {"hardware": hardware, "versions": versions}


def _groups(results: list[Result]) -> dict[str, list[Result]]:
    def title(result: Result) -> str:
        return f"{Shape(result['n'], result['d'], result['m'])}, {result['dtype']}"

    return {name: list(group) for name, group in itertools.groupby(results, title)}


def _row(result: Result) -> list[object]:
    if "seconds" not in result:
        return [result["name"], None, *[None] * 5, result.get("skipped") or f"WRONG: {result['wrong']}"]
    ratio = result["speedup_over_dense"]
    return [
        result["name"],
        f"{result['backend']} {result['kernel']}" if "kernel" in result else None,
        f"{1e3 * result['seconds']['median']:.3f}",
        f"{1e3 * result['wall_seconds']['median']:.3f}",
        f"{result['rows_per_second']:,.0f}",
        f"{result['gb_per_second']:.1f}",
        f"{result['time_over_moving_its_bytes']:.1f}",
        f"{ratio['median']:.2f} ({ratio['low']:.2f}–{ratio['high']:.2f})",
    ]


def table(results: list[Result]) -> str:
    header = ["contender", "kernel", "ms", "wall ms", "rows/s", "GB/s", "time / copy", "× dense (10–90%)"]
    return "\n\n".join(f"{name}\n{tables.table(header, map(_row, group))}" for name, group in _groups(results).items())


def plot(results: list[Result], path: str | os.PathLike[str]) -> None:
    groups = _groups([result for result in results if "seconds" in result])
    with plotting.figure(path, len(groups), size=(5.5, 1.5 + 0.22 * max(map(len, groups.values())))) as panels:
        for axes, (name, group) in zip(panels, groups.items(), strict=True):
            names, colours = [result["name"] for result in group], [KINDS[result["kind"]][0] for result in group]
            spreads = [list(result["speedup_over_dense"].values()) for result in group]
            plotting.ratio_bars(axes, names, spreads, colours, "speed, as a multiple of dense")
            axes.set_title(name)
        shown = dict.fromkeys(KINDS[result["kind"]] for group in groups.values() for result in group)
        marks = [panels[0].plot([], [], "s", color=colour, label=label)[0] for colour, label in shown]
        panels[0].figure.legend(
            handles=marks, loc="outside lower center", ncols=min(len(marks), 3 * len(panels)), frameon=False
        )
