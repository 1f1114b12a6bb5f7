"""Every method against dense matmul at the three headline shapes."""

import pytest
import torch

import gpuproj
from bench.recording import Recorder
from gpuproj.benchmark import Shape
from gpuproj.benchmark.timing import Call

# The speed-ups aimed at for few nonzeros, for phd, and for dense rows.
TARGETS = {
    Shape(16384, 768, 128): (6, 4, 1.3),
    Shape(4096, 4096, 512): (18, 12, 2.5),
    Shape(256, 65536, 2048): (120, 100, 6),
}
MIDDLE = Shape(4096, 4096, 512)


@pytest.mark.parametrize("shape", TARGETS, ids=str)
def test_against_dense(record: Recorder, shape: Shape) -> None:
    (n, d, m), (sparse, phd, bits) = shape, TARGETS[shape]
    entries = {
        "ksparse k=16": ("ksparse", {"k": 16}, sparse),
        "fixed c=16": ("fixed", {"c": 16}, sparse),
        "phd": ("phd", {}, phd),
        "rotation": ("rotation", {}, None),
        "sparse_jl": ("sparse_jl", {}, 8 if shape == MIDDLE else None),
        "very_sparse": ("very_sparse", {}, None),
        "bernoulli": ("bernoulli", {}, bits),
        "rademacher": ("rademacher", {}, bits),
        "fixed c=d/2": ("fixed", {"c": d // 2}, bits),
        "achlioptas": ("achlioptas", {}, None),
    }
    layers = {name: gpuproj.make(method, d, m, seed=0, **params) for name, (method, params, _) in entries.items()}
    x = torch.randn(n, d)
    timings = record.against_dense(x, layers, 11, read=Call(x.sum))
    for name, (_, _, target) in entries.items():
        record.note(str(shape), name, timings[name].speedup_over(timings["dense"]), at_least=target)
    record.note(str(shape), "reading x (`x.sum()`)", timings["read"].speedup_over(timings["dense"]))
    record.note(str(shape), "dense itself", 1e3 * timings["dense"].median, " ms")
