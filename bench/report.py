"""``python -m bench.report`` writes the performance tables and plot in docs/ and the README, from results/."""

import collections
import json
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bench.pages import DOCS, FIGURES, RESULTS, fill
from bench.recording import describe, met, result_text, target_text
from gpuproj.reports import plotting, tables

Record = dict[str, Any]
HEADLINE = ("ksparse k=16", "phd", "rotation", "bernoulli")


def _with_target(record: Record) -> str:
    return ", ".join(filter(None, [result_text(record), target_text(record)]))


def _grid(records: Sequence[Record], rows: str, columns: str, cell: Callable[[Record], str] = _with_target) -> str:
    cells = {(record[rows], record[columns]): cell(record) for record in records}
    down, across = (list(dict.fromkeys(key[axis] for key in cells)) for axis in (0, 1))
    corner = "n × d → m" if "→" in down[0] else "method"  # Markdown would take a line that starts blank for code
    return tables.table([corner, *across], ([row, *(cells.get((row, column)) for column in across)] for row in down))


def _sweep(records: Sequence[Record]) -> str:
    """For each method and batch size, the range over the shapes, and how many of them are too slow."""
    groups = collections.defaultdict(list)
    for record in records:
        groups[record["figure"], f"n={int(record['case'].split()[0]):,}"].append(record)
    merged = []
    for (figure, batch), group in groups.items():
        speeds, misses = [record["median"] for record in group], sum(not met(record) for record in group)
        merged.append(
            {
                "figure": figure,
                "case": batch,
                "text": f"{min(speeds):.2f}–{max(speeds):.2f}" + (f" **({misses})**" if misses else ""),
            }
        )
    return _grid(merged, "figure", "case", lambda record: record["text"])


def _plot(records: Sequence[Record]) -> None:
    shapes = list(dict.fromkeys(record["case"] for record in records))
    with plotting.figure(FIGURES / "speed.png", len(shapes)) as panels:
        for axes, shape in zip(panels, shapes, strict=True):
            shown = [record for record in records if record["case"] == shape and record["unit"] == "×"][::-1]
            median, low, high = (np.array([record[name] for record in shown]) for name in ("median", "low", "high"))
            names = [record["figure"].partition(" (")[0] for record in shown]
            axes.barh(
                names,
                median,
                xerr=[median - low, high - median],
                color=["gray" if "reading" in name else "tab:blue" for name in names],
            )
            axes.plot([record.get("at_least", np.nan) for record in shown], names, "|", color="tab:red", markersize=14)
            axes.axvline(1, color="black", linewidth=0.8)
            axes.set(title=shape, xscale="log", xlim=(0.5, None), xlabel="× dense (red: the target)")
            axes.xaxis.set_major_formatter("{x:g}")


def main() -> None:
    results, page = json.loads((RESULTS / "cpu.json").read_text(encoding="utf-8")), DOCS / "performance.md"
    groups = collections.defaultdict(list)
    for record in results["records"]:
        groups[record["group"]].append(record)
    hardware = "{cpu}, {cpu_count} virtual CPUs, {vectors}, {threads} threads".format(**results["hardware"])
    fill(page, "machine", f"{hardware}. Versions: {', '.join(' '.join(item) for item in results['versions'].items())}.")
    fill(page, "shapes", _grid(groups["shapes"], "figure", "case"))
    fill(page, "costs", _grid(groups["costs"], "case", "figure"))
    fill(page, "building", _grid(groups["building"], "case", "figure"))
    fill(page, "sweep", _sweep(groups["sweep"]))
    for name in ("peers", "overheads", "files"):
        fill(
            page,
            name,
            tables.table(
                ["case", "against" if name == "peers" else "figure", "result", "target"], map(describe, groups[name])
            ),
        )
    narrow = json.loads((RESULTS / "cpu-avx2.json").read_text(encoding="utf-8"))["records"]
    fill(page, "avx2", _grid(narrow, "figure", "case", result_text))
    headline = [record for record in groups["shapes"] if record["figure"] in HEADLINE]
    fill(
        DOCS.parent / "README.md",
        "headline",
        _grid(headline, "case", "figure", lambda record: f"{record['median']:.3g}×"),
    )
    _plot(groups["shapes"])


if __name__ == "__main__":
    main()
