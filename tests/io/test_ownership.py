"""One run owns an output, inputs are never written, and a folder is read whole."""

import os
import stat
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import gpuproj
from gpuproj.io import open_rows
from tests.support import assert_close, build, dense_product

X = np.random.default_rng(0).normal(size=(100, 45)).astype(np.float32)
LAYER, OTHER = build("rotation"), build("rotation", seed=2)


def shard(name, rows=slice(None), **columns):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    pd.DataFrame({**columns, "vector": list(X[rows])}).to_parquet(name)


@pytest.mark.parametrize("target", ["out", "out.parquet"])
def test_a_second_run_is_refused_and_a_dead_ones_lock_is_not_in_the_way(target):
    def meanwhile(done, total):
        with pytest.raises(FileExistsError, match="another run"):
            gpuproj.project_file("in", target, OTHER, force=True)

    shard("in/a.parquet")
    Path(f".{target}.lock").touch()
    assert gpuproj.project_file("in", target, LAYER, progress=meanwhile).rows == 100
    assert sorted(os.listdir()) == ["in", target]


def test_shards_of_different_operators_are_refused():
    shard("one.parquet")
    Path("mixed").mkdir()
    for name, layer in (("a", LAYER), ("b", OTHER)):
        gpuproj.project_file("one.parquet", f"mixed/{name}.parquet", layer)
    with pytest.raises(ValueError, match="different operators"):
        open_rows("mixed")


@pytest.mark.parametrize("link", [os.symlink, os.link])
@pytest.mark.parametrize("target", ["out", "out/a.parquet"])
def test_no_link_leads_to_an_input_being_written(link, target):
    shard("out/a.parquet")
    Path("in").mkdir()
    link(Path("out/a.parquet").resolve(), "in/a.parquet")
    with pytest.raises(ValueError, match="never overwritten"):
        gpuproj.project_file("in", target, LAYER, force=True)


@pytest.mark.skipif(not Path("/proc/self/fd").exists(), reason="elsewhere, a replaced input is refused")
def test_an_input_that_is_replaced_or_changed_during_the_run(small_batches):
    def replace(done, total):
        np.save("new.npy", -X)
        os.replace("new.npy", "in.npy")

    np.save("in.npy", X)
    gpuproj.project_file("in.npy", "out.npy", LAYER, progress=replace)
    assert_close(torch.from_numpy(np.load("out.npy")), dense_product(LAYER, torch.from_numpy(X)))
    with pytest.raises(ValueError, match="changed while it was read"):
        gpuproj.project_file("in.npy", "never.npy", LAYER, progress=lambda *_: os.utime("in.npy", (1, 1)))


def test_replacing_keeps_the_mode_and_the_link():
    np.save("in.npy", X)
    Path("private.npy").touch(0o600)
    os.symlink("private.npy", "link.npy")
    gpuproj.project_file("in.npy", "link.npy", LAYER, force=True)
    assert Path("link.npy").is_symlink()
    assert (stat.S_IMODE(os.stat("private.npy").st_mode), np.load("private.npy").shape) == (0o600, (100, 12))


def test_linked_folders_partitions_null_columns_and_the_order():
    shard("in/lang=de/part-10.parquet", slice(0, 10), text=None)
    shard("in/lang=de/part-2.parquet", slice(10, 30), text="x")
    shard("elsewhere/part-1.parquet", slice(30, 100), text="y")
    os.symlink("../elsewhere", "in/lang=en")
    os.symlink("../in", "elsewhere/loop")
    assert "not numeric" in str(gpuproj.project_file("in", "out.parquet", LAYER))
    table = pd.read_parquet("out.parquet")
    assert (list(table.lang), list(table.text[10:])) == (["de"] * 30 + ["en"] * 70, ["x"] * 20 + ["y"] * 70)
    assert gpuproj.project_file("in", "out.npy", LAYER).left_out == ["text", "lang"]


def test_a_folder_of_npy_resumes():
    Path("in").mkdir()
    for name, part in zip("ab", np.split(X, 2), strict=True):
        np.save(f"in/{name}.npy", part)
    assert [gpuproj.project_file("in", "out", LAYER).rows for _ in range(2)] == [100, 0]
    assert_close(open_rows("out")[np.arange(100)], dense_product(LAYER, torch.from_numpy(X)))
