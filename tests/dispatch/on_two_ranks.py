"""Run under torchrun by test_processes.py, with the variants to try."""

import copy
import sys
from unittest import mock

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import MixedPrecisionPolicy, fully_shard
from torch.distributed.tensor import DTensor, Partial, Replicate, Shard, distribute_tensor

import gpuproj
from tests.support import assert_close, build


def model_of(variant, seed):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(7, 45), build(variant, seed=seed), nn.Linear(12, 3))


def assert_gradients(model, expected):
    for mine, theirs in zip(model.parameters(), expected.parameters(), strict=True):
        gradient = mine.grad.full_tensor() if isinstance(mine.grad, DTensor) else mine.grad
        assert_close(gradient.flatten(), theirs.grad.double().flatten())


def ddp(variant, x, rank):
    model, expected = model_of(variant, seed=rank), model_of(variant, seed=0)
    model(x[0])  # rank 1 has laid out its own matrix before it is given rank 0's
    wrapped = nn.parallel.DistributedDataParallel(model)
    (wrapped(x[rank, :2]).square().sum() + wrapped(x[rank, 2:]).square().sum()).backward()
    (expected(x).square().sum() / 2).backward()
    assert model[1].seed == 0
    assert_gradients(model, expected)


def fsdp2(variant, x, rank, mesh):
    expected = model_of(variant, seed=0)
    model, mixed = (copy.deepcopy(expected) for _ in range(2))
    fully_shard(model, mesh=mesh)(x[rank]).square().sum().backward()
    (expected(x).square().sum() / 2).backward()
    assert_gradients(model, expected)
    fully_shard(mixed, mesh=mesh, mp_policy=MixedPrecisionPolicy(torch.bfloat16))(x[rank]).sum().backward()
    assert torch.equal(mixed[1].to_dense(), expected[1].to_dense())
    return model, expected


def sketch(model, expected, mesh):
    shapes = {name: p.shape for name, p in expected.named_parameters()}
    sketcher = gpuproj.GradientSketch(shapes | {"one": (1, 6), "cube": (3, 5, 4)}, 50, seed=0)
    sharded, whole = ({name: p.grad[None] for name, p in source.named_parameters()} for source in (model, expected))
    with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as all_reduce:
        result = sketcher(sharded)
    assert all_reduce.call_count == 1
    assert_close(result, sketcher(whole).double())

    whole = {"one": torch.randn(3, 1, 6), "cube": torch.randn(3, 3, 5, 4), "0.bias": torch.randn(3, 45)}
    cubes = [distribute_tensor(whole["cube"], mesh, [placement]) for placement in (*map(Shard, range(4)), Replicate())]
    for cube in (*cubes, DTensor.from_local(whole["cube"] / 2, mesh, [Partial()])):
        mixed = whole | {"one": distribute_tensor(whole["one"], mesh, [Shard(1)]), "cube": cube}
        assert_close(sketcher(mixed), sketcher(whole).double())


def main():
    dist.init_process_group("gloo")
    rank, mesh = dist.get_rank(), init_device_mesh("cpu", (2,))
    x = torch.randn(2, 4, 7, generator=torch.Generator().manual_seed(0))
    for variant in sys.argv[1:]:
        ddp(variant, x, rank)
    print("ddp passed", flush=True)
    for variant in sys.argv[1:]:
        models = fsdp2(variant, x, rank, mesh)
    print("fsdp2 passed", flush=True)
    sketch(*models, mesh)
    print("sketch passed", flush=True)
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
