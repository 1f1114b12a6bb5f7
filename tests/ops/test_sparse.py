import pytest
import torch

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
