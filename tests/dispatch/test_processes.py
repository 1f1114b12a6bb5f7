"""Threads, DataLoader workers, and two ranks."""

import functools
import multiprocessing
import socket
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

from tests.support import ROOT, STRUCTURES, VARIANTS, build, exhaustive, python, sweep, torchrun


def project_all(layers, rows):
    torch.set_num_threads(2)  # a worker that asks for threads again must not hang either
    return [layer(rows[0]) for layer in layers]


@pytest.mark.parametrize(
    "start", [method for method in ("fork", "spawn") if method in multiprocessing.get_all_start_methods()]
)
@pytest.mark.filterwarnings("ignore:.*fork")
def test_dataloader_workers_after_the_parent_used_its_threads(start):
    layers, batches = (
        [build(variant, 1024, 128) for variant in STRUCTURES if variant != "gaussian"],
        torch.randn(2, 500, 1024),
    )
    expected = [[layer(batch) for layer in layers] for batch in batches]
    collate = functools.partial(project_all, layers)
    loader = torch.utils.data.DataLoader(
        list(batches), collate_fn=collate, num_workers=1, multiprocessing_context=start, timeout=300
    )
    for results, wanted in zip(loader, expected, strict=True):
        assert all(map(torch.equal, results, wanted))


@pytest.mark.parametrize("variant", [variant for variant in STRUCTURES if variant != "gaussian"])
def test_threads_share_one_layer_from_its_first_call(variant):
    layer, batches = build(variant, 1024, 128), [torch.randn(rows, 1024) for rows in (1, 300, 17, 900) * 6]
    with ThreadPoolExecutor(6) as pool:
        results = list(pool.map(layer, batches))
    assert all(torch.equal(result, layer(batch)) for result, batch in zip(results, batches, strict=True))


def test_ddp_fsdp2_and_sharded_sketches_on_two_ranks(request):
    variants = VARIANTS if request.config.getoption("--exhaustive") else ["ksparse", "gaussian"]
    output = torchrun(ROOT / "tests" / "dispatch" / "on_two_ranks.py", *variants).stdout
    assert [output.count(f"{check} passed") for check in ("ddp", "fsdp2", "sketch")] == [2, 2, 2]


FORKED_POOL = """
import multiprocessing, torch
torch.set_num_threads(2)
torch.randn(1000, 1000).sin().sum()
x = torch.randn(64, 4096)
sparse = [x.relu().to_sparse(), x.relu().to_sparse_csr(), x.relu().to_sparse_csc()]
wide, whole = x.repeat(1, 2)[:, ::2], x.int()

def work(method):
    import gpuproj
    layer = gpuproj.make(method, 4096, 512, seed=0)
    layer.load_state_dict(gpuproj.make(method, 4096, 512, seed=1).state_dict())
    results = [layer(rows) for rows in (wide, whole, *sparse)] + [layer.variance(x), layer.to_dense()[:2]]
    results += [layer.adjoint(results[0]), layer.inverse(results[0][:1]), gpuproj.hadamard_transform(wide)]
    results += [gpuproj.GradientSketch({"x": (4096,)}, 1024, seed=0)({"x": wide})]
    with gpuproj.backend("torch"):
        results += [layer(x)]
    assert torch.get_num_threads() == 2
    return [result.numpy() for result in results]

for method in ("rademacher", "gaussian", "rotation", "phd", "sparse_jl"):  # at first, gpuproj is not imported
    with multiprocessing.get_context("fork").Pool(1) as pool:
        results = pool.apply_async(work, [method]).get(200)
    for result, expected in zip(results, work(method)):
        assert abs(result - expected).max() <= 1e-5 * abs(expected).max()
print("right")
"""


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_every_call_in_a_forked_pool():
    assert python("-c", FORKED_POOL, env={"CUDA_VISIBLE_DEVICES": ""}).stdout.strip() == "right"


@pytest.mark.parametrize("layer", sweep(["workqueue", "omp", "tbb"], "workqueue"))
def test_nothing_global_changes_and_other_numba_code_runs_beside(layer):
    code = """
import multiprocessing, os, threading, numba, torch, gpuproj
torch.set_num_threads(2)
layer, x = gpuproj.make("phd", 1024, 64, seed=0), torch.randn(2000, 1024)
y = layer(x)
multiprocessing.set_start_method("spawn")
os.environ["NUMBA_NUM_THREADS"] = "3"
assert layer(x.double()).dtype == torch.float64 and layer.serving(torch.float64)[0] == "numba"
assert torch.get_num_threads() == 2
try:
    total = numba.njit("f8(f4[:, ::1])", parallel=True)(lambda values: values.sum())
except ValueError:
    print("no such layer")
    raise SystemExit
thread = threading.Thread(target=lambda: [total(x.numpy()) for _ in range(200)])
thread.start()
print(all([torch.equal(layer(x), y) for _ in range(200)]))
thread.join()
"""
    if (printed := python("-c", code, env={"NUMBA_THREADING_LAYER": layer}).stdout.strip()) == "no such layer":
        pytest.skip(f"Numba cannot load {layer} here")
    assert printed == "True"


@exhaustive
def test_two_nodes_on_loopback(tmp_path):
    x = torch.randn(3000, 45)
    np.save(tmp_path / "in.npy", x)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]

    def node(rank):
        flags = ["--nnodes=2", f"--node-rank={rank}", "--master-addr=127.0.0.1", f"--master-port={port}"]
        return torchrun(
            "-m", "gpuproj", "project", "in.npy", "out.npy", "--dim=12", "--seed=1", layout=flags, cwd=tmp_path
        )

    with ThreadPoolExecutor(2) as pool:
        assert ["rows/s" in done.stdout for done in pool.map(node, (0, 1))] == [True, False]
    assert torch.equal(torch.from_numpy(np.load(tmp_path / "out.npy")), build("rotation")(x))


def test_a_thread_that_outlives_the_main_one_can_set_up():
    code = """
import threading, torch
from unittest import mock
from gpuproj.dispatch import cuda_graphs

torch.cuda.set_device = torch.cuda.current_stream = mock.Mock()
torch.cuda.is_current_stream_capturing = lambda: False
def serve():
    threading.main_thread().join()
    print(cuda_graphs.set_up(torch.device("cuda", 0), lambda: "ready"), flush=True)
threading.Thread(target=serve).start()
"""
    assert python("-c", code).stdout.strip() == "ready"
