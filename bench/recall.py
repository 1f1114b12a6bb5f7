"""``python -m bench.recall DATA`` measures recall against bytes, and writes the table and plot of docs/codes.md."""

import sys
from collections.abc import Iterator
from pathlib import Path

import faiss
import numpy as np
import torch
from torch import Tensor

import gpuproj
from bench import data
from bench.pages import DOCS, FIGURES, fill
from gpuproj.reports import plotting, tables

QUERIES, ROWS, BITS, SEEDS = 1000, 20_000, (1, 2, 4), 3


def nearest(queries: Tensor, x: Tensor) -> Tensor:
    return (x.square().sum(1) - 2 * queries @ x.T).topk(10, largest=False).indices


def contenders(queries: Tensor, x: Tensor, bits: int, seed: int) -> Iterator[tuple[str, Tensor]]:
    """Each one's neighbours, at the same bytes for a row."""
    d, centre = x.shape[1], x.mean(0)
    layer, m = gpuproj.make("rotation", d, d, seed=seed), (d * bits // 8 + 8) // 2
    for code in ("trellis", "scalar"):
        coder = gpuproj.Quantizer(layer, bits, code, centre)
        yield code, coder.search(queries, coder(x))[1]
    rotation = faiss.RandomRotationMatrix(d, d)
    rotation.init(seed)
    for name, index in (
        ("faiss EDEN", faiss.IndexEDEN(d, faiss.METRIC_L2, bits)),
        ("faiss RaBitQ", faiss.IndexRaBitQ(d, faiss.METRIC_L2, bits)),
    ):
        if seed == 0 or name == "faiss EDEN":  # RaBitQ's search takes far longer
            index.train(rows := rotation.apply(x.numpy()))
            index.add(rows)
            yield name, torch.from_numpy(index.search(rotation.apply(queries.numpy()), 10)[1])
    axes = torch.linalg.eigh(torch.cov(x.T)).eigenvectors[:, -m:]
    floats = {
        "PCA": lambda v: v @ axes,
        "rotation": gpuproj.make("rotation", d, m, seed=seed),
        "truncation": lambda v: v[:, :m],
    }
    for name, project in floats.items():
        yield f"{name}, fp16", nearest(project(queries), project(x).half().float())


def recalls(table: np.ndarray) -> dict[str, list[float]]:
    rows = torch.nn.functional.normalize(torch.from_numpy(np.random.default_rng(0).permutation(table)))
    queries, x = rows[:QUERIES], rows[QUERIES : QUERIES + ROWS]
    truth, found = nearest(queries, x), dict[str, dict[int, list[float]]]()
    for bits in BITS:
        for seed in range(SEEDS):
            for name, indices in contenders(queries, x, bits, seed):
                share = (indices[:, None] == truth[..., None]).any(2).float().mean().item()
                found.setdefault(name, {}).setdefault(bits, []).append(100 * share)
    return {name: [float(np.mean(values)) for values in by_bits.values()] for name, by_bits in found.items()}


def main(folder: Path) -> None:
    sets = {name: data.SETS[name](folder)[0] for name in ("wordllama", "MiniLM")}
    results = {name: recalls(table) for name, table in sets.items()}
    with plotting.figure(FIGURES / "recall.png", len(sets), size=(4.8, 3.8)) as panels:
        for axes, (title, curves) in zip(panels, results.items(), strict=True):
            sizes = [sets[title].shape[1] * bits // 8 + 8 for bits in BITS]
            for name, values in curves.items():
                axes.plot(
                    sizes,
                    values,
                    ":s" if "fp16" in name else "--x" if "faiss" in name else "-o",
                    label=name,
                    markersize=4,
                )
            axes.set(title=title, xlabel="bytes for each row", ylabel="recall@10, %", xticks=sizes, ylim=(0, 100))
        panels[0].figure.legend(
            *panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
        )
    names = next(iter(results.values()))
    rows = (
        [name, *(" / ".join(f"{value:.1f}" for value in curves[name]) for curves in results.values())] for name in names
    )
    fill(DOCS / "codes.md", "recall", tables.table(["1 / 2 / 4 bits", *results], rows))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
