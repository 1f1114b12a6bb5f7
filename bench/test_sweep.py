"""A search for cliffs: ragged shapes, every batch size, and densities from one nonzero to half."""

import pytest
import torch

import gpuproj
from bench.recording import Recorder


@pytest.mark.parametrize("m", [50, 100])
@pytest.mark.parametrize("d", [300, 1000, 3072])
@pytest.mark.parametrize("n", [1, 10, 100, 1000, 10_000])
def test_sweep(record: Recorder, n: int, d: int, m: int) -> None:
    entries = {
        "ksparse k=1": ("ksparse", {"k": 1}),
        "ksparse k=16": ("ksparse", {"k": 16}),
        "ksparse k=d/8": ("ksparse", {"k": d // 8}),
        "ksparse k=d/2": ("ksparse", {"k": d // 2}),
        "fixed c=d/2": ("fixed", {"c": d // 2}),
        "sparse_jl": ("sparse_jl", {}),
        "phd": ("phd", {}),
        "rotation": ("rotation", {}),
    }
    layers = {name: gpuproj.make(method, d, m, seed=0, **params) for name, (method, params) in entries.items()}
    timings = record.against_dense(torch.randn(n, d), layers, 3 if n == 10_000 else 5)
    for name in layers:
        record.note(f"{n} × {d} → {m}", name, timings[name].speedup_over(timings["dense"]))
