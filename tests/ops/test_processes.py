"""Threads, DataLoader workers, and two ranks."""

import functools
import multiprocessing
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from tests.support import ROOT, STRUCTURES, build, torchrun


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


def test_ddp_fsdp2_and_sharded_sketches_on_two_ranks():
    output = torchrun(ROOT / "tests" / "ops" / "on_two_ranks.py").stdout
    assert [output.count(f"{check} passed") for check in ("ddp", "fsdp2", "sketch")] == [2, 2, 2]
