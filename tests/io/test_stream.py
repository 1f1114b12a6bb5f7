"""Nothing is lost, memory is bounded, and ranks give one process's output."""

import os
import signal
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch

import gpuproj
from gpuproj.io import open_rows
from tests.support import assert_close, build, dense_product, exhaustive, python, torchrun

X = np.random.default_rng(0).normal(size=(100, 45)).astype(np.float32)
LAYER = build("rotation")
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's process accounting and signals")

# The command line, with small batches, and with something done when the given rank has written its second batch.
INTERRUPTED = """
import itertools, os, resource, signal
from gpuproj.cli import main
from gpuproj.io import pipeline, source
source.MAX_BATCH_ROWS, count = 16, itertools.count()
def counter(job, total):
    def advance(rows):
        if next(count) == 1 and os.environ.get("RANK", "1") == "1":
            {action}
    return advance
pipeline.Job.counter = counter
main()
"""


def command(action="pass"):
    heed = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"  # a background job ignores it
    Path("command.py").write_text(heed + INTERRUPTED.format(action=action))
    return "command.py", "project"


def visible():
    return sorted(name for name in os.listdir() if name[0] != "." and name != "command.py")


def write_shards(sizes=(40, 0, 25, 35), x=X):
    Path("in/deep").mkdir(parents=True, exist_ok=True)
    edges = np.cumsum([0, *sizes])
    for name, start, stop in zip(["a", "b", "c", "deep/d"], edges, edges[1:], strict=False):
        vectors = pa.array(list(x[start:stop]), pa.list_(pa.float32()))
        pq.write_table(pa.table({"id": np.arange(start, stop), "vector": vectors}), f"in/{name}.parquet")


def assert_shards(path, layer=LAYER):
    table = pq.read_table(path)
    assert table["id"].to_pylist() == list(range(100))
    assert_close(torch.tensor(table["vector"].to_pylist()), dense_product(layer, torch.from_numpy(X)))


def test_dtype_normalize_progress_and_summary(small_batches):
    np.save("in.npy", np.r_[X * 1e25, np.zeros((1, 45), "f4")])
    reports = []
    summary = gpuproj.project_file(
        "in.npy", "out.npy", LAYER, dtype=torch.float16, normalize=True, progress=lambda *report: reports.append(report)
    )
    result = torch.from_numpy(np.load("out.npy"))
    assert_close(result[:-1], torch.nn.functional.normalize(dense_product(LAYER, torch.from_numpy(X))))
    assert (result.dtype, result[-1].any()) == (torch.float16, False)
    assert reports == [(rows, 101) for rows in (*range(0, 101, 16), 101)]
    assert 0.05 < summary.distortion["50%"] < 0.4


def test_overflow_is_reported_with_its_row_but_large_sums_are_no_error(small_batches):
    x = X.copy()
    x[70] *= 1e6
    np.save("in.npy", x)
    with pytest.raises(ValueError, match=r"row 70 .* overflows float16"):
        gpuproj.project_file("in.npy", "out.npy", LAYER, dtype=torch.float16)
    np.save("in.npy", np.full((100, 45), 2000, np.float16))
    assert gpuproj.project_file("in.npy", "out.npy", LAYER).rows == 100


def test_what_may_be_replaced():
    np.save("in.npy", X)
    os.link("in.npy", "same.npy")
    os.symlink("in.npy", "link.npy")
    Path("out.npy").write_text("earlier")
    for target in ("in.npy", "same.npy", "link.npy"):
        with pytest.raises(ValueError, match="never overwritten"):
            gpuproj.project_file("in.npy", target, LAYER, force=True)
    with pytest.raises(ValueError, match="never overwritten"):
        gpuproj.project_file("in.npy", "new.npy", LAYER, force=True, save_operator="in.npy")
    for target, operator in (("out.npy", None), ("new.npy", "out.npy")):
        with pytest.raises(FileExistsError, match="--force"):
            gpuproj.project_file("in.npy", target, LAYER, save_operator=operator)
    assert Path("out.npy").read_text() == "earlier"
    gpuproj.project_file("in.npy", "out.npy", LAYER, force=True)
    assert (np.load("out.npy").shape, np.load("in.npy").shape) == ((100, 12), (100, 45))


@linux_only
@pytest.mark.parametrize(
    ("action", "status"),
    [
        pytest.param("os.kill(os.getpid(), signal.SIGKILL)", -signal.SIGKILL, marks=exhaustive),
        ("os.kill(os.getpid(), signal.SIGINT)", 130),
        pytest.param("os.kill(os.getpid(), signal.SIGTERM)", 143, marks=exhaustive),
        ("resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))", 1),  # writes fail as on a full disk
    ],
)
def test_an_earlier_output_survives(action, status):
    np.save("in.npy", np.tile(X, (50, 1)))
    Path("out.npy").write_text("earlier")
    done = python(*command(action), "in.npy", "out.npy", "--dim=12", "--force", "--save-operator=operator", check=False)
    assert (done.returncode, "Traceback" in done.stderr) == (status, False), done.stderr
    assert status != 1 or "cannot write out.npy" in done.stderr
    assert (Path("out.npy").read_text(), visible()) == ("earlier", ["in.npy", "out.npy"])
    assert status == -signal.SIGKILL or len(os.listdir()) == 3


@linux_only
def test_resident_memory_does_not_follow_the_file():
    code = """
import re, numpy as np, gpuproj
for rows in (50_000, 50_000, 400_000):  # files with no blocks on disk, of 150 MB and 1.2 GB
    np.lib.format.open_memmap("in.npy", "w+", np.float32, (rows, 768))
    gpuproj.project_file("in.npy", "out.npy", gpuproj.make("phd", 768, 8, seed=0), force=True)
    print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""
    _, small, large = map(int, python("-c", code).stdout.split())
    assert large - small < 64 * 1024


def test_a_folder_to_a_folder_or_a_file(small_batches):
    write_shards()
    Path("in/_SUCCESS").touch()
    for target in ("out", "out.parquet"):
        gpuproj.project_file("in", target, LAYER)
        assert_shards(target)
    assert sorted(os.listdir()) == ["in", "out", "out.parquet"]
    assert np.array_equal(open_rows("in")[np.array([3, 40, 99])], X[[3, 40, 99]])
    with pytest.raises(ValueError, match="never overwritten"):
        gpuproj.project_file("in", "in/out", LAYER)


def test_a_rerun_skips_only_what_is_finished_with_the_same_operator_and_input():
    write_shards(x=np.r_[X[:99], np.full((1, 45), np.nan, "f4")])
    with pytest.raises(ValueError, match=r"d\.parquet: row 34"):
        gpuproj.project_file("in", "out", LAYER)
    assert visible() == ["in"]
    pq.write_table(pa.table({"id": np.arange(65, 100), "vector": list(X[65:])}), "in/deep/d.parquet")
    assert gpuproj.project_file("in", "out", LAYER).rows == 35
    assert "skipped 4 of 4" in str(gpuproj.project_file("in", "out", LAYER))
    os.remove("out/c.parquet")
    assert gpuproj.project_file("in", "out", LAYER).rows == 25
    assert_shards("out")

    other = build("rotation", seed=2)
    os.utime("in/a.parquet", (1, 1))
    for layer, rows in ((LAYER, 40), (other, 100)):
        with pytest.raises(FileExistsError, match=r"another operator or input.*--force"):
            gpuproj.project_file("in", "out", layer)
        assert gpuproj.project_file("in", "out", layer, force=True).rows == rows
    assert_shards("out", other)
    os.remove("in/c.parquet")
    with pytest.raises(FileExistsError, match="from no input shard"):
        gpuproj.project_file("in", "out", other, force=True)


def test_two_ranks_write_what_one_process_does(small_batches):
    np.save("in.npy", X)
    write_shards()
    jobs = [("in.npy", "npy"), ("in.npy", "safetensors"), ("in", "csv"), ("in", "parquet"), ("in", "shards")]
    script = f"""
import torch.distributed as dist, gpuproj
from gpuproj.io import source
source.MAX_BATCH_ROWS = 16
dist.init_process_group("gloo")
for path, suffix in {jobs}:
    done = []
    layer = gpuproj.make("rotation", 45, 12, seed=1)
    gpuproj.project_file(path, "two." + suffix, layer, group=dist.group.WORLD, progress=lambda *r: done.append(r))
    assert 0 < done[-1][0] < 100
dist.destroy_process_group()
"""
    Path("command.py").write_text(script)
    torchrun("command.py")
    for source, suffix in jobs[:3]:
        gpuproj.project_file(source, f"one.{suffix}", LAYER)
        assert Path(f"one.{suffix}").read_bytes() == Path(f"two.{suffix}").read_bytes()
    assert_shards("two.parquet")
    assert_shards("two.shards")
    assert not [name for name in os.listdir() if name[0] == "."]


@exhaustive
@linux_only
def test_a_rank_that_dies_fails_the_job_and_a_rerun_finishes_it():
    np.save("in.npy", X)
    write_shards()
    for source, target in (("in.npy", "out.npy"), ("in", "out")):
        done = torchrun(
            *command("os.kill(os.getpid(), signal.SIGKILL)"), source, target, "--dim=12", "--seed=1", check=False
        )
        assert (done.returncode != 0, visible()) == (True, ["in", "in.npy"])
    assert torchrun("-m", "gpuproj", "project", "in", "out", "--dim=12", "--seed=1").stdout.count("rows/s") == 1
    assert_shards("out")
