import numpy as np
import pytest
import torch

import gpuproj
from tests.support import build, python


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (lambda: gpuproj.make("pca", 8, 4), ValueError, "unknown method 'pca'.*ksparse"),
        (lambda: gpuproj.make("phd", 8, 4, k=2), TypeError, "phd has no parameter 'k'"),
        (lambda: gpuproj.make("achlioptas", 8, 4, density=0.5), TypeError, "no parameter 'density'"),
        (lambda: gpuproj.make("phd", 0, 4), ValueError, "in_features.*got 0"),
        (lambda: gpuproj.make("phd", 2**31, 4), ValueError, "1073741824"),
        (lambda: gpuproj.make("phd", 8.0, 4), TypeError, "integer"),
        (lambda: gpuproj.make("phd", 5, 9), ValueError, "between 1 and 8.*got 9"),
        (lambda: gpuproj.make("rotation", 5, 6), ValueError, "between 1 and 5.*got 6"),
        (lambda: gpuproj.make("ksparse", 8, 4, k=9), ValueError, "k must be between 1 and 8"),
        (lambda: gpuproj.make("ksparse", 8, 4, k=True), TypeError, "integer"),
        (lambda: gpuproj.make("fixed", 8, 4, c=8), ValueError, "c must be between 1 and 7"),
        (lambda: gpuproj.make("fixed", 1, 1), ValueError, "a one and a zero"),
        (lambda: gpuproj.make("fixed", 8, 4, center="no"), TypeError, "True or False"),
        (lambda: gpuproj.make("sparse_jl", 8, 4, s=5), ValueError, "s must be between 1 and 4"),
        (lambda: gpuproj.make("bernoulli", 8, 4, p=1), ValueError, r"p must lie in \(0, 1\)"),
        (lambda: gpuproj.make("ternary", 8, 4, density=float("nan")), ValueError, "density"),
        (lambda: gpuproj.make("phd", 8, 4, seed=-1), ValueError, "seed"),
        (lambda: gpuproj.make("phd", 8, 4, seed=2**63), ValueError, "seed"),
        (lambda: gpuproj.make("phd", 8, 4, device="cuda:99"), ValueError, "cuda:99.*this machine has"),
        (lambda: build("phd")(torch.ones(2, 44)), ValueError, r"45 wide.*\(2, 44\)"),
        (lambda: build("phd")(torch.tensor(1.0)), ValueError, "45 wide"),
        (lambda: build("phd").adjoint(torch.ones(45)), ValueError, "12 wide"),
        (lambda: build("ksparse").inverse(torch.ones(45)), ValueError, "12 wide"),
        (lambda: build("phd")(np.ones(45)), TypeError, "torch.Tensor"),
        (lambda: build("phd")(torch.ones(45, dtype=torch.complex64)), TypeError, "complex64"),
        (lambda: build("phd")(torch.ones(45, device="meta")), ValueError, "meta.*cpu"),
        (lambda: build("phd").to_dense(torch.int32), TypeError, "dtype"),
        (lambda: gpuproj.hadamard_transform(torch.ones(13)), ValueError, "power of two"),
    ],
)
def test_errors_name_the_cause(call, kind, message):
    with pytest.raises(kind, match=message):
        call()


def test_numpy_scalars_are_numbers():
    layer = gpuproj.make("ksparse", np.int64(45), np.int32(12), k=np.int64(2), seed=np.uint64(1))
    assert torch.equal(layer.to_dense(), build("ksparse-few").to_dense())


def test_importing_loads_no_backend_or_extra():
    loaded = python("-c", "import sys, gpuproj; print(*sys.modules)").stdout.split()
    assert not {"numba", "triton", "sklearn", "pyarrow", "matplotlib", "scipy", "torch._dynamo"} & set(loaded)
