import sys
import warnings

import pytest
import torch

import gpuproj
from gpuproj.ops import backends
from tests.support import assert_projects, build, needs_gpu, needs_triton, python


def backends_used(layer):
    return {key[0] for key in layer._operator()._products}


def test_auto_the_variable_and_the_block(monkeypatch):
    auto, by_variable, by_block = build("phd"), build("phd"), build("phd")
    auto(torch.ones(45))
    monkeypatch.setenv("GPUPROJ_BACKEND", "torch")
    with gpuproj.backend("numba"):
        by_block(torch.ones(45))
    by_variable(torch.ones(45))
    assert list(map(backends_used, (auto, by_variable, by_block))) == [{"numba"}, {"torch"}, {"numba"}]
    monkeypatch.setenv("GPUPROJ_BACKEND", "cuda")
    with pytest.raises(ValueError, match="unknown backend 'cuda'"):
        auto(torch.ones(45))


def test_a_backend_that_cannot_load(monkeypatch):
    monkeypatch.setitem(sys.modules, "gpuproj_kernels.cpu", None)
    monkeypatch.setattr(backends, "_failures", {})
    backends.module.cache_clear()
    with gpuproj.backend("numba"), pytest.raises(ImportError):
        build("phd")(torch.ones(45))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for variant in ("phd", "ksparse"):
            assert_projects(build(variant), torch.randn(3, 45))
    monkeypatch.undo()
    assert len(caught) == 1
    assert "gpuproj_kernels.cpu" in str(caught[0].message)


@needs_triton
def test_forcing_triton_on_the_cpu_names_the_remedy():
    code = "import torch, gpuproj; gpuproj.hadamard_transform(torch.ones(4))"
    done = python("-c", code, env={"GPUPROJ_BACKEND": "triton", "TRITON_INTERPRET": None}, check=False)
    assert "ValueError: the triton backend cannot run a tensor on cpu" in done.stderr
    assert "TRITON_INTERPRET=1" in done.stderr


@needs_gpu
def test_triton_without_a_c_compiler(tmp_path):
    code = "import torch, gpuproj; print([gpuproj.hadamard_transform(torch.ones(2).cuda()).tolist() for _ in 'ab'])"
    done = python("-c", code, env={"CC": str(tmp_path / "missing"), "TRITON_CACHE_DIR": str(tmp_path)})
    assert done.stdout.strip() == "[[2.0, 0.0], [2.0, 0.0]]"
    assert done.stderr.count("RuntimeWarning: gpuproj's triton backend failed") == 1
