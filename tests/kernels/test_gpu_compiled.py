"""The kernels as real binaries. The interpreter cannot compile, so each check runs in a process of its own."""

import json

import pytest

from tests.support import needs_triton, python

pytestmark = needs_triton
SHARED_KIB = {"sm_75": 64, "sm_80": 163, "sm_86": 99, "sm_90": 227, "sm_100": 227, "sm_120": 99, "gfx942": 64}
# A binary takes a second to compile, so the dtypes are spread over the targets. `gpuproj doctor --compile` does all.
OTHER_DTYPES = {
    "sm_75": ["float16"],
    "sm_80": ["float16", "bfloat16", "float64"],
    "sm_86": ["float64"],
    "sm_90": ["bfloat16"],
    "sm_100": ["bfloat16"],
    "sm_120": ["float16"],
    "gfx942": ["bfloat16"],
}


@pytest.mark.parametrize("architecture", SHARED_KIB)
def test_every_chosen_variant_is_sound(architecture):
    dtypes = ["float32", *OTHER_DTYPES[architecture]]
    flags = [f"--dtype={dtype}" for dtype in dtypes]
    done = python("-m", "gpuproj", "doctor", "--compile", architecture, "--json", *flags, check=False)
    assert done.stdout, done.stderr
    kernels = json.loads(done.stdout)["kernels"]
    assert [(kernel["case"], kernel["dtype"], kernel["problems"]) for kernel in kernels if kernel["problems"]] == []
    assert done.returncode == 0
    assert {kernel["name"] for kernel in kernels} == {
        "gather_sum",
        "bit_matmul",
        "hadamard_pass",
        "rotate",
        "sketch_segments",
    }
    assert {kernel["dtype"] for kernel in kernels} == set(dtypes)
    for kernel in kernels:
        assert kernel["registers"] > 0
        assert kernel["shared_bytes"] <= 1024 * SHARED_KIB[architecture]
        assert not kernel["tf32"]
        assert architecture == "sm_75" or kernel["spill_bytes"] == 0
        assert architecture == "sm_75" or kernel["tensor_cores"] == (kernel["name"] == "bit_matmul")


def compiled(tmp_path, code):
    (tmp_path / "script.py").write_text("import json, torch, gpuproj\nfrom gpuproj_kernels.gpu import offline\n" + code)
    return json.loads(python(tmp_path / "script.py", env={"TRITON_INTERPRET": None}).stdout)


def test_new_batch_sizes_reuse_the_binaries(tmp_path):
    code = """
from gpuproj_kernels import gpu
counts = []
for method in ("very_sparse", "bernoulli", "phd", "rotation"):
    with offline.compiling_for("sm_80") as binaries:
        product = gpu.prepare(gpuproj.make(method, 1024, 64, seed=0)._operator().matrix, torch.float32, "auto")
        for rows in (1, 2, 16, 17, 33, 256, 257, 70_000):
            product(torch.empty(rows, 1024))
    counts.append(len({binary.digest for binary in binaries}))
print(counts)
"""
    assert compiled(tmp_path, code) == [1, 2, 1, 1]  # the bit matrix has a variant for up to 16 rows


def test_the_checks_notice_a_bad_kernel(tmp_path):
    code = """
import triton, triton.language as tl
from gpuproj_kernels.gpu.device import describe

@triton.jit
def bit_matmul(x, y, ALIGN: tl.constexpr):
    places = tl.arange(0, 128)[:, None] * 128 + tl.arange(0, 128)[None, :]
    tile = tl.load(x + 3 * places)
    tl.atomic_add(y + places, tl.dot(tile, tile))

with offline.compiling_for("sm_86") as binaries:
    describe(torch.device("cpu")).launch(bit_matmul, 1, torch.empty(8), torch.empty(8), ALIGN=4, num_warps=2)
print(json.dumps(offline.problems(binaries[0], "sm_86")))
"""
    assert {"multiplies in TF32", "uses atomics", "spills registers", "does not vectorise its input"} <= set(
        compiled(tmp_path, code)
    )
