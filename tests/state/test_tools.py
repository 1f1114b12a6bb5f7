"""What averaging, profiling, offloading and replication do to a layer's buffers leaves it the same layer."""

import copy
import gc
import weakref
from types import SimpleNamespace

import pytest
import torch
from torch import nn
from torch.optim.swa_utils import AveragedModel, get_ema_avg_fn, get_ema_multi_avg_fn

import gpuproj
from gpuproj.dispatch import cuda_graphs
from gpuproj.state import binding
from tests.support import VARIANTS, build, every_structure

X = torch.randn(5, 45, generator=torch.Generator().manual_seed(0))
DECAYS = [0.0, 0.3, 0.9, 0.99, 0.996, 0.999, 0.9998, 0.9999, 0.99999, 1.0]
SEEDS = [0, 3, 1234567, 2**31 + 12345, 6364136223846793005, 2**63 - 1]


def make(variant, seed):
    return build(variant, seed=seed) if variant in VARIANTS else gpuproj.GradientSketch({"x": (45,)}, 12, seed=seed)


def call(layer):
    return layer(X if isinstance(layer, gpuproj.Projection) else {"x": X})


def averaged_copies(layer):
    options = [{"multi_avg_fn": get_ema_multi_avg_fn(decay)} for decay in DECAYS]
    for option in [{}, {"avg_fn": get_ema_avg_fn(0.9)}, *options]:
        average = AveragedModel(layer, use_buffers=True, **option)
        for _ in range(8):
            average.update_parameters(layer)
        yield average.module
    average = copy.deepcopy(layer)
    for _ in range(8):  # as timm does
        for mine, theirs in zip(average.state_dict().values(), layer.state_dict().values(), strict=True):
            mine.copy_(0.9999 * mine + (1 - 0.9999) * theirs)
    yield average


@pytest.mark.parametrize("variant", [*VARIANTS, "sketch"])
def test_an_average_and_its_checkpoint_are_the_same_layer(variant):
    for seed in SEEDS:
        layer = make(variant, seed)
        for index, average in enumerate(averaged_copies(layer)):
            if index % 2:
                assert torch.equal(call(average), call(layer))
            assert all(map(torch.equal, average.state_dict().values(), layer.state_dict().values()))
            assert average.seed == seed


@every_structure
def test_an_average_follows_a_later_load_and_can_be_compiled(variant):
    layer = build(variant, seed=1)
    average = AveragedModel(layer, use_buffers=True, multi_avg_fn=get_ema_multi_avg_fn(0.9))
    layer.load_state_dict(build(variant, seed=SEEDS[4]).state_dict())
    for _ in range(3):
        average.update_parameters(layer)
    torch.compiler.reset()
    assert torch.equal(torch.compile(average, backend="aot_eager", fullgraph=True)(X), layer(X))
    assert average.module.seed == SEEDS[4]


def test_a_float_mean_of_checkpoints_loads_if_it_is_exact():
    def mean(layer):
        return {name: (tensor + tensor.float()) / 2 for name, tensor in layer.state_dict().items()}

    layer = build("ksparse", seed=2)
    layer.load_state_dict(mean(build("ksparse", seed=5)), assign=True)
    assert (layer.seed, layer.signs.dtype) == (5, torch.int8)
    for variant, seed in (("ksparse", SEEDS[4]), ("gaussian", 1)):
        with pytest.raises(ValueError, match=r"as torch\.float32 its values are not exact"):
            build(variant).load_state_dict(mean(build(variant, seed=seed)))


@pytest.mark.parametrize("variant", ["rotation", "sketch"])
def test_others_may_add_buffers_parameters_and_children(variant, tmp_path):
    layer = make(variant, 4)
    layer.register_buffer("total_ops", torch.zeros(1, dtype=torch.float64))
    layer.gain, layer.child = nn.Parameter(torch.ones(3)), nn.Linear(2, 2)
    layer.load_state_dict(layer.state_dict() | {"total_ops": torch.ones(1)})
    layer.load_state_dict(make(variant, 5).state_dict(), strict=False)
    layer.half()
    assert {tensor.dtype for tensor in (layer.total_ops, layer.gain, layer.child.weight)} == {torch.float16}
    gpuproj.save(layer, tmp_path / "layer.safetensors")
    assert torch.equal(call(gpuproj.load(tmp_path / "layer.safetensors")), call(make(variant, 5)))


def test_offloaded_buffers():
    layer, stored = build("phd", seed=1), build("phd", seed=9).state_dict()
    layer._buffers.update({name: tensor.to("meta") for name, tensor in stored.items()})  # as accelerate does
    layer._hf_hook = SimpleNamespace(weights_map=stored)
    assert layer.seed == 9
    with pytest.raises(ValueError, match="offload"):
        layer.adjoint(torch.ones(12))


@pytest.mark.parametrize("variant", ["gaussian", "sketch"])
def test_a_broadcast_is_noticed_though_no_version_changes(variant, monkeypatch):
    monkeypatch.setattr(binding, "COMPARED_BYTES", 0)  # as on a GPU
    layer, state = make(variant, 1), copy.deepcopy(make(variant, 0).state_dict())
    call(layer)
    for name, tensor in state.items():
        layer.get_buffer(name).data.copy_(tensor)
    assert torch.equal(call(layer), call(make(variant, 0)))
    assert layer.seed == 0


def test_data_parallel_replicas_share_layouts():
    layer = build("ksparse")
    replica = layer._replicate_for_data_parallel()
    replica._buffers.update({name: buffer.clone() for name, buffer in layer.named_buffers()})
    assert torch.equal(replica(X), layer(X))
    assert replica.structure is layer.structure


def test_what_a_graph_captured_outlives_loads_and_resets(monkeypatch):
    monkeypatch.setattr(cuda_graphs, "captured", set())
    layer, recompiled = build("ksparse", seed=91), []
    cuda_graphs.captured.add(layer._operator())  # as a call does during capture
    matrix = weakref.ref(layer.structure)
    torch.compiler.reset()
    compiled = torch.compile(layer, backend=lambda graph, _: recompiled.append(graph) or graph, fullgraph=True)
    compiled(X)
    layer.load_state_dict(copy.deepcopy(layer.state_dict()))
    layer.reset_parameters()
    compiled(X)
    assert (layer.structure is matrix(), len(recompiled)) == (True, 1)
    layer.load_state_dict(build("ksparse", seed=92).state_dict())
    gc.collect()
    assert torch.equal(compiled(X), build("ksparse", seed=92)(X))
    assert (matrix() is not None, len(recompiled)) == (True, 2)


def test_compiled_code_follows_what_the_seed_reports(monkeypatch):
    monkeypatch.setattr(binding, "COMPARED_BYTES", 0)  # as on a GPU
    torch.compiler.reset()
    layer, other = build("phd", seed=1), build("phd", seed=2)
    compiled = torch.compile(layer, backend="eager", fullgraph=True)
    compiled(X)
    for mine, theirs in zip(layer.buffers(), other.buffers(), strict=True):
        mine.data.copy_(theirs)
    assert layer.seed == 2
    assert torch.equal(compiled(X), other(X))
