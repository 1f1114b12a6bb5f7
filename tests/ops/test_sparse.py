from unittest import mock

import pytest
import torch
from torch.overrides import TorchFunctionMode

import gpuproj
from gpuproj.ops.sparse import csr
from gpuproj_kernels.reference import sparse as reference
from tests.support import (
    assert_close,
    build,
    dense_product,
    device_for,
    every_backend,
    every_dtype,
    every_structure,
    every_variant,
    python,
)

pytestmark = pytest.mark.filterwarnings("ignore:Sparse (CS. tensor support|invariant checks)")


def bag_of_words(*shape):
    x = torch.randint(1, 9, shape) * (torch.rand(shape) < 0.2)
    x.view(-1, shape[-1])[1:2] = 0
    return x.float()


@every_backend
@every_variant
def test_csr_and_coo(variant, backend):
    layer = build(variant, device=device_for(backend))
    x, y = bag_of_words(9, 45).to(layer.device), bag_of_words(9, 12).to(layer.device)
    with gpuproj.backend(backend):
        assert_close(layer(x.to_sparse_csr()), dense_product(layer, x))
        assert_close(layer(x.to_sparse()), dense_product(layer, x))
        assert_close(layer.adjoint(y.to_sparse_csr()), dense_product(layer, y, adjoint=True))
    assert torch.allclose(layer.variance(x.to_sparse_csr()), layer.variance(x))


@every_structure
@every_dtype
def test_other_layouts_shapes_and_dtypes(variant, dtype):
    layer = build(variant)
    doubled = torch.sparse_coo_tensor([[1, 0, 1], [7, 3, 7]], [1.0, 2.0, 4.0], (3, 45))
    others = [bag_of_words(*shape).to_sparse() for shape in [(2, 3, 45), (45,), (0, 45)]]
    for x in (doubled, bag_of_words(4, 45).to_sparse_csc(), torch.zeros(3, 45).to_sparse_csr(), *others):
        assert layer(x.to(dtype)).dtype == dtype
        assert_close(layer(x.to(dtype)), dense_product(layer, x.to_dense()))
    assert layer(bag_of_words(4, 45).long().to_sparse_csr()).dtype == torch.float32


@every_structure
def test_rows_that_span_blocks(variant, monkeypatch):
    monkeypatch.setattr(reference, "BLOCK_ELEMENTS", 50)
    monkeypatch.setattr(reference, "COLUMN_ENTRY_COST", 0)
    layer, x = build(variant), bag_of_words(9, 45)
    with gpuproj.backend("torch"):
        assert_close(layer(x.to_sparse_csr()), dense_product(layer, x))


@pytest.mark.parametrize("backend", ["torch", "numba"])
@pytest.mark.parametrize("variant", ["ksparse", "sparse_jl", "bernoulli", "phd", "gaussian"])
def test_a_batch_too_large_to_be_dense(variant, backend):
    n, d = 400_000, 200_000  # 320 GB if dense
    layer, columns = build(variant, d, 8), torch.randint(d, (n,))
    with gpuproj.backend(backend):
        y = layer(csr(torch.arange(n + 1), columns, torch.ones(n), d))
    assert_close(y, layer.to_dense(torch.float64).T[columns])


@every_structure
def test_the_stored_values_get_gradients(variant):
    layer, x = build(variant), bag_of_words(4, 45).to_sparse().requires_grad_()
    layer(x).sum().backward()
    assert torch.allclose(x.grad.to_dense(), layer.to_dense().sum(0) * (x.to_dense() != 0), atol=1e-5)


@pytest.mark.parametrize(
    "x",
    [
        lambda: csr(torch.tensor([0, 1]), torch.tensor([45]), torch.ones(1), 45),
        lambda: csr(torch.tensor([0, 9, 1]), torch.tensor([4]), torch.ones(1), 45),
        lambda: torch.sparse_coo_tensor([[0], [-1]], [1.0], (1, 45), check_invariants=False),
    ],
)
def test_bad_indices_are_refused(x):
    with pytest.raises(ValueError, match="sparse input"):
        build("sparse_jl")(x())


DAMAGED = """
import itertools, random, warnings, numpy as np, scipy.sparse, torch, gpuproj
from gpuproj.sklearn import RandomProjection
warnings.simplefilter("ignore")
draw, x = random.Random(0), torch.ones(2, 6, 8)
layer, fitted = gpuproj.make("sparse_jl", 8, 8, seed=0), RandomProjection(4).fit(np.ones((2, 8)))

def refused(calls, x, indices):
    flat, place = indices.reshape(-1), draw.randrange(indices.reshape(-1).shape[0])
    flat[place] = draw.choice([-1, -2, -(2**31), 2**31 - 1, 49, 10**6])
    if place + 1 < len(flat) and draw.random() < 0.3:
        flat[place], flat[place + 1] = 2**31 - 1, -2
    for call in calls:
        try:
            call(x)
        except ValueError:
            continue
        raise AssertionError(f"{call} took {indices}")

layouts = [torch.sparse_csr, torch.sparse_csc, torch.sparse_bsr, torch.sparse_bsc]
for _, dense, kind, layout in itertools.product(range(8), (x, x[0]), (torch.int32, torch.int64), layouts):
    made = dense.to_sparse(layout=layout, blocksize=(2, 2) if layout in layouts[2:] else None)
    names = ("crow", "col") if layout in layouts[::2] else ("ccol", "row")
    parts = [getattr(made, name + "_indices")().to(kind).contiguous() for name in names]
    sparse = torch.sparse_compressed_tensor(*parts, made.values(), dense.shape, layout=layout)
    assert torch.allclose(layer(sparse), layer(dense), atol=1e-5)
    calls = [layer, layer.adjoint, layer.inverse, layer.variance, lambda x: gpuproj.audit(layer, x)]
    refused(calls, sparse, draw.choice(parts))
    coo = dense.to_sparse()
    refused(calls, coo, coo._indices())
for _, name in itertools.product(range(20), ("csr", "csc", "bsr", "coo")):
    matrix = scipy.sparse.csr_array(x[0].numpy()).asformat(name)
    indices = draw.choice(matrix.coords if name == "coo" else (matrix.indptr, matrix.indices))
    refused([fitted.transform, RandomProjection(4).fit, lambda x: gpuproj.audit(layer, x)], matrix, indices)
print("all refused")
"""


def test_damaged_offsets_and_indices_of_every_layout_are_refused():
    assert python("-c", DAMAGED).stdout.strip() == "all refused"


def test_a_false_claim_to_be_coalesced():
    x = torch.sparse_coo_tensor(
        [[2, 0, 1, 0], [3, 4, 5, 4]], torch.randn(4), (3, 45), is_coalesced=True, check_invariants=False
    )
    dense = torch.zeros(3, 45).index_put(tuple(x._indices()), x._values(), accumulate=True)
    assert_close(build("ksparse")(x), dense_product(build("ksparse"), dense))


@pytest.mark.parametrize("variant", ["sparse_jl", "fixed-lists", "bernoulli", "phd", "gaussian"])
def test_the_route_of_a_gpu_waits_for_it_only_a_few_times(variant):
    layer, waits = build(variant, 5000, 1024), []
    x = (torch.rand(200, 5000) * (torch.rand(200, 5000) < 0.01)).to_sparse_csr()

    class Counting(TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            name, kwargs = function.__name__, kwargs or {}
            if name in ("__bool__", "__int__", "item", "tolist", "cpu", "unique", "nonzero", "repeat_interleave"):
                waits.extend([name] * ("output_size" not in kwargs))
            return False if function == torch.Tensor.is_cpu.__get__ else function(*args, **kwargs)

    with gpuproj.backend("torch"):
        layer(x)
        with mock.patch("gpuproj.state.binding.Binding.holds", return_value=True), Counting():
            y = layer(x)
    assert_close(y, dense_product(layer, x.to_dense()))
    assert 1 <= len(waits) <= 4, waits


def test_wide_sparse_rows_under_rotation_get_a_warning():
    x = torch.eye(2, 1 << 15).to_sparse()
    with pytest.warns(UserWarning, match="sparse_jl"):
        build("rotation", 1 << 15)(x)
