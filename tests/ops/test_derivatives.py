import pytest
import torch
from torch import func
from torch.utils.checkpoint import checkpoint

import gpuproj
from tests.support import assert_close, build, dense_product, device_for, every_backend, every_structure, every_variant


def loss_of(function):
    return lambda x: function(x).sin().sum()


def assert_transforms_match(function, matrix):
    x, tangent = torch.randn(2, 4, matrix.shape[1], dtype=torch.float64)
    transforms = [
        lambda f: func.grad(loss_of(f))(x),
        lambda f: func.vmap(f, in_dims=1)(x.T),
        lambda f: func.vmap(func.vmap(f))(x.view(2, 2, -1)),
        lambda f: func.jvp(f, (x,), (tangent,))[1],
        lambda f: func.jacrev(f)(x[0]),
        lambda f: func.jacfwd(f)(x[0]),
        lambda f: func.hessian(loss_of(f))(x[0]),
        lambda f: func.vmap(func.grad(loss_of(f)))(x),
        lambda f: torch.autograd.functional.jacobian(f, x[0], vectorize=True),
    ]
    for transform in transforms:
        assert torch.allclose(transform(function), transform(lambda x: x @ matrix.T), atol=1e-11)


@every_variant
def test_gradcheck(variant):
    layer = build(variant, 20, 6)
    for function, width in ((layer, 20), (layer.adjoint, 6)):
        x = torch.randn(2, width, dtype=torch.float64, requires_grad=True)
        assert torch.autograd.gradcheck(function, x, check_forward_ad=True, check_batched_grad=True)
        assert torch.autograd.gradgradcheck(function, x, check_fwd_over_rev=True, fast_mode=True)


@every_variant
def test_func_transforms(variant):
    layer = build(variant, 20, 6)
    assert_transforms_match(layer, layer.to_dense(torch.float64))


def test_hadamard_transform_has_every_derivative():
    matrix = gpuproj.hadamard_transform(torch.eye(8, dtype=torch.float64), 0.5)
    assert_transforms_match(lambda x: gpuproj.hadamard_transform(x, 0.5), matrix)


@every_structure
def test_functional_calls_and_ensembles(variant):
    layers, x = [build(variant, seed=seed) for seed in range(3)], torch.randn(4, 45)
    _, buffers = func.stack_module_state(layers)

    def call(state, x):
        return func.functional_call(layers[0], state, x)

    assert torch.equal(func.vmap(call, in_dims=(0, None))(buffers, x), torch.stack([layer(x) for layer in layers]))
    gradient = func.grad(lambda state, x: call(state, x).sum(), argnums=1)(dict(layers[2].named_buffers()), x)
    assert_close(gradient, dense_product(layers[2], torch.ones(4, 12), adjoint=True))


@every_backend
@every_structure
def test_backward_is_the_adjoint_kernel_and_saves_nothing(variant, backend):
    layer, saved = build(variant, device=device_for(backend)), []
    x, upstream = (
        torch.randn(2, 3, 45, device=layer.device, requires_grad=True),
        torch.randn(12, 3, 2, device=layer.device).permute(2, 1, 0),
    )
    with gpuproj.backend(backend), torch.autograd.graph.saved_tensors_hooks(saved.append, lambda _: None):
        y, expected = layer(x), layer.adjoint(upstream)
    y += 1  # allowed on nn.Linear's output
    layer.load_state_dict(build(variant, seed=2).state_dict())
    y.backward(upstream)
    assert not saved
    assert torch.equal(x.grad, expected)


@every_structure
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
def test_autocast_behaves_as_for_linear(variant, dtype):
    layer, x = build(variant), torch.randn(4, 45, requires_grad=True)
    with torch.autocast("cpu", dtype):
        y = layer(x)
        assert y.dtype == torch.nn.Linear(45, 12)(x).dtype == dtype
        assert layer(x.double()).dtype == torch.float64
    upstream = torch.randn(4, 12).to(dtype)
    y.backward(upstream)
    assert x.grad.dtype == torch.float32
    assert_close(y, dense_product(layer, x.to(dtype)))
    assert_close(x.grad, dense_product(layer, upstream, adjoint=True), dtype)


@every_structure
@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing(variant, reentrant):
    loss, x = loss_of(build(variant)), torch.randn(4, 45, requires_grad=True)
    checkpoint(loss, x, use_reentrant=reentrant).backward()
    assert torch.equal(x.grad, torch.autograd.grad(loss(x), x)[0])
