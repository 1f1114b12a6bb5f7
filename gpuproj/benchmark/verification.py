"""The accuracy that is promised, and the cases with which ``gpuproj doctor`` checks every kernel on a machine."""

import copy
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gpuproj import ops
from gpuproj.codes import Quantizer
from gpuproj.dispatch import backends
from gpuproj.ops.autograd import FLOATS
from gpuproj.projections import GradientSketch, Projection, make
from gpuproj_kernels.reference import sum_dtype

CHECKED_ROWS = 64  # of a large batch, compared with the reference

_TOLERANCES = {
    torch.float32: 1e-5,
    torch.float64: 1e-12,
    torch.float16: 2.0**-11 + 1e-5,
    torch.bfloat16: 2.0**-8 + 1e-5,
}


def tolerance(dtype: torch.dtype) -> float:
    """The error allowed, as a share of the output row's norm. For half types it is one rounding."""
    return _TOLERANCES[dtype]


def reference(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """The result of the plain-torch definition, in fp64. From a device that has none, it is computed on the CPU."""
    if sum_dtype(x.device) != torch.float64:
        x, function = x.cpu(), copy.deepcopy(function).cpu() if isinstance(function, Projection) else function
    with ops.backend("torch"):
        return function(widened(x))


def widened(x: Tensor) -> Tensor:
    x = x if sum_dtype(x.device) == torch.float64 else x.cpu()
    return x.to(sum_dtype(x.device))


def error(result: Tensor, expected: Tensor) -> float:
    """The worst row's error, as a share of its norm. NaN counts as infinite."""
    norms = expected.norm(dim=-1).clamp(min=torch.finfo(expected.dtype).tiny)
    return float(
        ((result.to(expected.device).to(expected) - expected).norm(dim=-1) / norms).nan_to_num(torch.inf).max()
    )


class Case(NamedTuple):
    method: str
    d: int
    m: int
    params: dict[str, Any]
    rows: int = 19


# Small enough for Triton's interpreter. Between them they reach every structure, storage and kernel.
CASES = (
    Case("ksparse", 300, 50, {"k": 5}),
    Case("ksparse", 300, 50, {"k": 5}, rows=1),
    Case("fixed", 300, 50, {"c": 7}),
    Case("sparse_jl", 20_000, 50, {"s": 1}, rows=2),
    Case("bernoulli", 300, 50, {"p": 0.3}),
    Case("achlioptas", 137, 33, {}, rows=1),
    Case("phd", 300, 50, {}),
    Case("phd", 70_000, 50, {}, rows=2),
    Case("rotation", 300, 50, {}),
    Case("rotation", 64, 64, {}),
    Case("gaussian", 300, 50, {}, rows=1),
)
# Shapes of the size that users run, for GPUs and for compiling. They fill every kernel's largest tile.
LARGE_CASES = (
    Case("ksparse", 4096, 512, {"k": 16}, rows=4096),
    Case("fixed", 1000, 100, {"c": 12}, rows=4096),
    Case("ksparse", 16384, 512, {"k": 16}, rows=256),
    Case("fixed", 65536, 2048, {"c": 16}, rows=256),
    Case("ksparse", 1_000_000, 512, {"k": 16}, rows=4),
    Case("fixed", 4096, 512, {"c": 1000}, rows=4096),
    Case("achlioptas", 768, 128, {}, rows=16384),
    Case("bernoulli", 16384, 50, {}, rows=4),
    Case("phd", 768, 128, {}, rows=4096),
    Case("phd", 32768, 2048, {}, rows=256),
    Case("phd", 1 << 18, 2048, {}, rows=4),
    Case("rotation", 768, 128, {}, rows=16384),
    Case("rotation", 65536, 2048, {}, rows=16),
)


def _calls(case: Case, device: torch.device) -> Iterator[tuple[Projection, str, Callable[[Tensor], Tensor], int]]:
    layer = make(case.method, case.d, case.m, seed=0, device=device, **case.params)
    yield layer, "forward", layer.forward, case.d
    yield layer, "adjoint", layer.adjoint, case.m


def _judged(
    measure: Callable[[], float], device: torch.device, backend: str, kernel: str, case: str, dtype: torch.dtype
) -> dict[str, Any]:
    """The record of one check, whose error ``measure`` gives. One that raises is a failure, not an exception."""
    name, allowed = str(dtype).removeprefix("torch."), tolerance(dtype)
    record = {"device": str(device), "backend": backend, "kernel": kernel, "case": case, "dtype": name}
    try:
        found = measure()
    except Exception as failure:
        return record | {"ok": False, "problem": backends.summary(failure)}
    return record | {"ok": found <= allowed, "error": min(found, 1e300), "tolerance": allowed}


def check(backend: str, device: torch.device, dtypes: tuple[torch.dtype, ...] = FLOATS) -> Iterator[dict[str, Any]]:
    """Run every kernel of ``backend`` against the reference."""
    generator = torch.Generator().manual_seed(0)

    def outcome(
        name: str, kernel: str, function: Callable[[Tensor], Tensor], rows: int, width: int, dtype: torch.dtype
    ) -> dict[str, Any]:
        x = (torch.randn(rows, width, generator=generator) + 1).to(device, dtype)

        def measure() -> float:
            with ops.backend(backend, kernel=kernel if kernel in backends.KERNELS else "auto"):
                return error(function(x)[-CHECKED_ROWS:], reference(function, x[-CHECKED_ROWS:]))

        return _judged(measure, device, backend, kernel, name, dtype)

    sketch = GradientSketch({"x": (3000,), "short": (300,)}, 50, seed=0)
    for dtype in dtypes:
        for case in CASES + (LARGE_CASES if device.type == "cuda" else ()):
            for layer, direction, function, width in _calls(case, device):
                name = f"{case.method} {case.rows} × {case.d} → {case.m}, {direction}"
                try:
                    kernels = layer.kernels(backend, dtype, adjoint=direction == "adjoint")
                except Exception:  # the backend does not load, which the call below reports
                    kernels = ["any"]
                for kernel in kernels if case.d < 1000 else kernels[:1]:
                    yield outcome(name, kernel, function, case.rows, width, dtype)
        yield outcome("hadamard_transform 5 × 256", "hadamard", ops.hadamard_transform, 5, 256, dtype)
        yield outcome("hadamard_transform 5 × 768", "factored", ops.hadamard_transform, 5, 768, dtype)
        yield outcome("gradient sketch 3 × 300 → 50", "sketch", lambda x: sketch({"short": x}), 3, 300, dtype)
        yield outcome("gradient sketch 3 × 3000 → 50", "sketch", lambda x: sketch({"x": x}), 3, 3000, dtype)
    for code, m in (("trellis", 50), ("scalar", 50), ("scalar", 64), ("sign", 64)):
        coder = Quantizer(make("rotation", 64, m, seed=0, device=device), code=code)
        measure = functools.partial(_codes_error, backend, coder, torch.randn(9, 64, generator=generator).to(device))
        yield _judged(measure, device, backend, "codes", coder.extra_repr(), torch.float32)


def _codes_error(backend: str, coder: Quantizer, x: Tensor) -> float:
    """That of the median row, since in a few a value may lie on the boundary between two levels."""
    with ops.backend(backend):
        result = coder.decode(coder(x))
    with ops.backend("torch"):
        return sorted(map(error, result, coder.decode(coder(x))))[len(x) // 2]


def check_graphs(device: torch.device) -> Iterator[dict[str, Any]]:
    """Capture each structure's call in a CUDA graph, replace the layer's state, and replay on new input."""
    for method in ("ksparse", "bernoulli", "phd", "rotation", "gaussian"):
        measure = functools.partial(_replay_error, method, device)
        yield _judged(measure, device, "auto", "CUDA graph", method, torch.float32)


def _replay_error(method: str, device: torch.device) -> float:
    layer, graph = make(method, 768, 128, seed=0, device=device), torch.cuda.CUDAGraph()
    x, later = torch.randn(2, 64, 768, generator=torch.Generator().manual_seed(0)).to(device)
    expected = reference(layer, later)
    layer(x)
    with torch.cuda.device(device):
        with torch.cuda.graph(graph, stream=torch.cuda.Stream()):
            y = layer(x)
        layer.load_state_dict(make(method, 768, 128, seed=1).state_dict())
        layer(x.copy_(later))  # would take over the old tables' memory, if that had been freed
        graph.replay()
    return error(y, expected)


def compile_cases(architecture: str, dtypes: tuple[torch.dtype, ...] = FLOATS) -> Iterator[dict[str, Any]]:
    """Compile what the launchers choose for the large cases on ``architecture``, and judge each binary.

    Every forward pass is compiled in every dtype. The adjoints, which share their kernels, take the dtypes in turn.
    A record's dtype is its case's, though a later pass of half rows reads an fp32 intermediate.
    """
    from gpuproj_kernels import gpu
    from gpuproj_kernels.gpu.runtime import offline
    from gpuproj_kernels.structures import Hadamard, Matrix, Sketch

    host = torch.device("cpu")
    work: list[tuple[str, Matrix, int, torch.dtype]] = []
    for index, case in enumerate(LARGE_CASES):
        matrix = make(case.method, case.d, case.m, seed=0, device=host, **case.params).structure
        name = f"{case.method} {case.rows} × {case.d} → {case.m}"
        work += [(name, matrix, case.rows, dtype) for dtype in dtypes]
        work += [(f"{name}, adjoint", matrix.T, case.rows, dtypes[index % len(dtypes)])]
    work += [
        ("hadamard_transform 4096 × 4096", Hadamard(height=4096, width=4096, device=host), 4096, dtype)
        for dtype in dtypes
    ]

    def judged(name: str, dtype: torch.dtype, compiled: list[offline.Compiled]) -> Iterator[dict[str, Any]]:
        case = {"case": name, "dtype": str(dtype).removeprefix("torch.")}
        for binary in compiled:
            yield vars(binary) | case | {"problems": offline.problems(binary, architecture)}

    for name, matrix, rows, dtype in work:
        with offline.compiling_for(architecture) as compiled:
            gpu.prepare(matrix, dtype, "auto")(torch.empty(rows, matrix.inputs, dtype=dtype, device=host))
        yield from judged(name, dtype, compiled)
    for dtype in dtypes:
        with offline.compiling_for(architecture) as compiled:
            x, total = (
                torch.empty(4, 1 << 20, dtype=dtype, device=host),
                torch.zeros(4, 4096, dtype=torch.float64, device=host),
            )
            gpu.add_sketch(Sketch(key=1, outputs=4096, bands=4), x, 0, total)
        yield from judged("gradient sketch 4 × 1048576 → 4096", dtype, compiled)
