"""What only a real card can show. The shared tests also run on the GPU when there is one."""

import numpy as np
import pytest
import torch

import gpuproj
from gpuproj.benchmark import verification
from tests.support import assert_close, assert_projects, build, dense_product, every_structure, needs_gpu

pytestmark = needs_gpu


def test_every_kernel_at_full_size():
    assert [check for check in verification.check("triton", torch.device("cuda")) if not check["ok"]] == []


@every_structure
def test_moving_between_devices(variant):
    layer, x = build(variant), torch.randn(5, 45)
    expected = dense_product(layer, x)
    assert_close(layer.cuda()(x.cuda()), expected)
    with pytest.raises(ValueError, match="device"):
        layer(x)
    assert_close(layer.cpu()(x), expected)


@every_structure
@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two GPUs")
def test_a_device_that_is_not_current(variant):
    with torch.cuda.device(0):
        assert_projects(build(variant, device="cuda:1"), torch.randn(5, 45, device="cuda:1"))


@every_structure
def test_graph_capture_and_no_synchronisation(variant):
    layer, x, graph = (
        build(variant, 768, 128, device="cuda"),
        torch.randn(64, 768, device="cuda"),
        torch.cuda.CUDAGraph(),
    )
    layer(x)
    torch.cuda.set_sync_debug_mode("error")
    try:
        layer(x)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    with torch.cuda.graph(graph, stream=torch.cuda.Stream()):
        y = layer(x)
    x.normal_()
    graph.replay()
    assert_close(y, dense_product(layer, x))


@every_structure
def test_more_than_two_billion_elements(variant):
    if torch.cuda.mem_get_info()[0] < 16 << 30:
        pytest.skip("needs 16 GB of free GPU memory")
    layer, x = build(variant, 32768, 16, device="cuda"), torch.randn(70_000, 32768, device="cuda", dtype=torch.float16)
    assert_close(layer(x)[-4:], dense_product(layer, x[-4:]))


def test_a_file_through_pinned_buffers(tmp_path):
    layer, x = build("rotation", 768, 128, device="cuda"), torch.randn(30_000, 768)
    np.save(tmp_path / "in.npy", x)
    gpuproj.project_file(tmp_path / "in.npy", tmp_path / "out.npy", layer)
    assert_close(torch.from_numpy(np.load(tmp_path / "out.npy")), dense_product(layer, x))


def test_a_replay_keeps_its_matrix_through_a_load():
    assert [check for check in verification.check_graphs(torch.device("cuda", 0)) if not check["ok"]] == []


@every_structure
def test_reduce_overhead_keeps_the_op_in_its_graph_and_follows_loads(variant):
    torch.compiler.reset()
    skips = torch._dynamo.utils.counters["inductor"]["cudagraph_skips"]
    layer, x = build(variant, 768, 128, device="cuda"), torch.randn(64, 768, device="cuda")
    compiled = torch.compile(lambda x: layer(x.cos()), mode="reduce-overhead", fullgraph=True)
    for seed in (1, 2):
        layer.load_state_dict(build(variant, 768, 128, seed=seed).state_dict())
        for _ in range(4):
            assert_close(compiled(x.normal_()), dense_product(layer, x.cos()))
    assert torch._dynamo.utils.counters["inductor"]["cudagraph_skips"] == skips
