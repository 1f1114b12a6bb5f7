import pytest
import torch

import gpuproj
from gpuproj.benchmark.verification import reference
from gpuproj.dispatch import backends
from gpuproj.ops import sketch as sketch_ops
from gpuproj_kernels.reference.sketch import philox
from gpuproj_kernels.structures import Sketch
from tests.support import DTYPES, assert_close, device_for, every_backend, sweep

SHAPES = {"a": (7,), "b": (3, 5), "c": (), "empty": (0, 2), "long": (1500,)}


def gradients(batch=4, dtype=torch.float32, device="cpu"):
    return {name: torch.randn(batch, *shape).to(device, dtype) for name, shape in SHAPES.items()}


def by_matrix(sketch, grads):
    """The fp64 product with the sketch's matrix, which is read off the plain-torch backend."""
    total = 0
    with gpuproj.backend("torch"):
        for name, grad in grads.items():
            if size := grad[0].numel():
                matrix = sketch({name: torch.eye(size, dtype=torch.float64).view(size, *grad.shape[1:])})
                total = total + grad.double().cpu().reshape(len(grad), size) @ matrix
    return total


def test_philox_gives_its_authors_known_answer():
    words = philox(0x299F31D0_A4093822, torch.tensor(0x243F6A88), torch.tensor(0x13198A2E_85A308D3), 0x03707344)
    assert words.tolist() == [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1]


@every_backend
@pytest.mark.parametrize("dtype", sweep(DTYPES, torch.float32), ids=str)
def test_backends_agree(backend, dtype):
    sketch, grads = gpuproj.GradientSketch(SHAPES, 19, s=2, seed=0), gradients(2, dtype, device_for(backend))
    with gpuproj.backend(backend):
        result = sketch(grads)
    assert result.dtype == torch.promote_types(dtype, torch.float32)
    assert_close(result, by_matrix(sketch, grads))


@pytest.mark.parametrize(("m", "s"), [(1, 4), (3, 4), (5, 4), (100, 1), (513, 4), (4096, 7)])
def test_any_width(m, s):
    sketch, grads = gpuproj.GradientSketch(SHAPES, m, s=s, seed=0), gradients()
    assert_close(sketch(grads), by_matrix(sketch, grads))
    with gpuproj.backend("torch"):
        columns = sketch({"a": torch.eye(7)})
    assert ((columns != 0).sum(1) == min(s, m)).all()
    assert torch.allclose(columns.norm(dim=1), torch.ones(7))


def test_long_rows_are_split_into_segments_without_a_seam():
    sketch, x = gpuproj.GradientSketch({"x": (700_001,)}, 250, seed=0), torch.rand(3, 700_001)
    with gpuproj.backend("torch"):
        expected = sketch({"x": x.double()})
    assert_close(sketch({"x": x}), expected)


def test_order_subsets_and_mixed_dtypes():
    sketch, grads = gpuproj.GradientSketch(SHAPES, 16, seed=0), gradients()
    grads |= {"a": grads["a"].half(), "b": grads["b"].bfloat16()}
    backwards = gpuproj.GradientSketch(dict(reversed(SHAPES.items())), 16, seed=0)
    assert torch.equal(sketch(grads), backwards(dict(reversed(grads.items()))))
    assert_close(sum(sketch({name: grad}) for name, grad in grads.items()), by_matrix(sketch, grads))


@pytest.mark.parametrize("limit", [8, 64, 1 << 20])
def test_strided_gradients_are_copied_in_bounded_pieces(limit, monkeypatch):
    monkeypatch.setattr(sketch_ops, "COPIED_ELEMENTS", limit)
    sketch, x = gpuproj.GradientSketch({"x": (6, 5, 4)}, 16, seed=0), torch.randn(4, 5, 6, 2).permute(3, 2, 1, 0)
    assert_close(sketch({"x": x}), by_matrix(sketch, {"x": x}))
    assert max(run.numel() for run, _ in sketch_ops._runs(x, [0, 0, 0], x.shape[1:], 0)) <= limit


@every_backend
def test_positions_past_32_bits_do_not_repeat(backend):
    x, results = torch.randn(1, 600, device=device_for(backend)), []
    for position in (5, 2**32 + 5, 4 * 128 * 2**32 + 5):  # the last is 2**32 groups on
        totals = torch.zeros(2, 1, 8, dtype=torch.float64, device=x.device)
        for name, total in zip((backend, "torch"), totals, strict=True):
            backends.module(name).add_sketch(Sketch(key=2**64 - 3, outputs=8, bands=2), x, position, total)
        assert_close(totals[0], totals[1], torch.float32)
        assert all((totals[0] - earlier).abs().min() > 1e-3 for earlier in results)
        results.append(totals[0])


@pytest.mark.parametrize("m", sweep([5, 64], 64))
def test_unbiased_with_at_most_gaussians_variance(m):
    d, seeds = 512, 2500
    places = torch.arange(d)
    x = torch.stack([torch.randn(d), torch.ones(d), places % 16 == 0, places < 2, places % 256 == 0]).double()
    x /= x.norm(dim=1, keepdim=True) * 2**0.5
    sketches = (gpuproj.GradientSketch({"first": (d,), "second": (d,)}, m, seed=seed) for seed in range(seeds))
    errors = torch.stack([sketch({"first": x, "second": x}).square().sum(1) - 1 for sketch in sketches])
    assert (errors.mean(0).abs() < 5 * errors.std(0) / seeds**0.5).all()
    assert (errors.square().mean(0) < 2 / m + 5 * errors.square().std(0) / seeds**0.5).all()


def test_it_is_differentiable():
    sketch = gpuproj.GradientSketch(SHAPES, 6, seed=0)
    assert torch.autograd.gradcheck(
        lambda b: sketch({"b": b}), torch.randn(2, 3, 5, dtype=torch.float64, requires_grad=True)
    )


def test_state(tmp_path):
    sketch, other, grads = (
        gpuproj.GradientSketch(SHAPES, 16, seed=1),
        gpuproj.GradientSketch(SHAPES, 16, seed=2),
        gradients(),
    )
    assert not torch.equal(sketch(grads), other(grads))
    other.half().load_state_dict(sketch.state_dict())
    gpuproj.save(sketch, tmp_path / "sketch.safetensors")
    assert torch.equal(other(grads), sketch(grads))
    assert torch.equal(gpuproj.load(tmp_path / "sketch.safetensors")(grads), sketch(grads))
    with pytest.raises(ValueError, match="the state is for"):
        gpuproj.GradientSketch(SHAPES, 17).load_state_dict(sketch.state_dict())


@pytest.mark.parametrize(
    ("grads", "kind", "message"),
    [
        ({"z": torch.ones(4, 7)}, ValueError, "unknown parameter 'z'"),
        ({"b": torch.ones(4, 5, 3)}, ValueError, r"'b' must have shape \(batch, \*\(3, 5\)\)"),
        ({"a": torch.ones(7)}, ValueError, "must have shape"),
        ({"a": torch.ones(4, 7), "c": torch.ones(3)}, ValueError, "batch of 3"),
        ({"a": None}, TypeError, "NoneType"),
        ({"a": torch.ones(4, 7, dtype=torch.int64)}, TypeError, "int64"),
        ({}, ValueError, "empty"),
        (torch.ones(4, 7), TypeError, "must map"),
    ],
)
def test_bad_gradients(grads, kind, message):
    with pytest.raises(kind, match=message):
        gpuproj.GradientSketch(SHAPES, 8)(grads)


@every_backend
def test_many_short_tensors_share_a_launch(backend, monkeypatch):
    shapes = {
        f"p{index}": (size,) for index, size in enumerate([1, 7, 40, 41, 500, 33] * (1 if backend == "triton" else 12))
    }
    sketch, launches = gpuproj.GradientSketch(shapes, 70, s=2, seed=0), []
    grads = {name: torch.randn(2 if backend == "triton" else 19, *shape) for name, shape in shapes.items()}
    expected = sum(reference(lambda grad, name=name: sketch({name: grad}), grad) for name, grad in grads.items())
    module = gpuproj.dispatch.backends.module(backend)
    monkeypatch.setattr(module, "add_sketches", lambda *args, real=module.add_sketches: launches.append(real(*args)))
    with gpuproj.backend(backend):
        assert_close(sketch({name: grad.to(device_for(backend)) for name, grad in grads.items()}), expected)
    assert len(launches) == 1


def test_gradients_that_require_grad_or_are_inside_vmap_take_the_kernels(monkeypatch):
    sketch, x = gpuproj.GradientSketch({"x": (5, 9)}, 7, seed=0), torch.randn(4, 5, 9, dtype=torch.float64)
    monkeypatch.delattr("gpuproj_kernels.reference.add_sketches")
    expected = sketch({"x": x})
    assert torch.equal(torch.func.vmap(lambda one: sketch({"x": one}))(x), expected)
    assert torch.equal(torch.func.vmap(lambda one: sketch({"x": one[None]})[0])(x), expected)
    assert torch.autograd.gradcheck(lambda x: sketch({"x": x}), x.requires_grad_(), check_forward_ad=True)
    assert torch.autograd.gradgradcheck(lambda x: sketch({"x": x}), x, fast_mode=True)
    assert torch.allclose(
        *(jacobian(lambda x: sketch({"x": x}))(x) for jacobian in (torch.func.jacrev, torch.func.jacfwd))
    )


@pytest.mark.parametrize("name", ["_orig_mod.weight", "module.weight", "block._orig_mod.weight"])
def test_names_from_a_wrapped_model_get_a_warning(name):
    with pytest.warns(UserWarning, match="wrapped model"):
        gpuproj.GradientSketch({name: (3,)}, 2)
