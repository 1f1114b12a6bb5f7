import json

import pytest
import safetensors.torch
import torch

import gpuproj
from tests.support import build, every_variant


@every_variant
def test_round_trip(variant, tmp_path):
    layer, path = build(variant, seed=2**63 - 1), tmp_path / "operator.safetensors"
    gpuproj.save(layer, path)
    random_state = torch.get_rng_state()
    loaded = gpuproj.load(str(path))
    assert torch.equal(torch.get_rng_state(), random_state)
    assert (type(loaded), repr(loaded)) == (type(layer), repr(layer))
    assert torch.equal(loaded.to_dense(), layer.to_dense())
    assert list(tmp_path.iterdir()) == [path]


def test_no_damaged_byte_goes_unnoticed(tmp_path):
    layer, path = gpuproj.make("ksparse", 9, 2, k=2, seed=0), tmp_path / "operator.safetensors"
    gpuproj.save(layer, path)
    whole = path.read_bytes()
    flipped = (whole[:i] + bytes([whole[i] ^ 1]) + whole[i + 1 :] for i in range(len(whole)))
    for damaged in (b"", whole[:20], whole[:-1], *flipped):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="cannot load the operator file"):
            gpuproj.load(path)


def test_foreign_and_future_files(tmp_path):
    path, state = tmp_path / "operator.safetensors", build("phd").state_dict()
    safetensors.torch.save_file(state, path)
    with pytest.raises(ValueError, match=r"not written by gpuproj\.save"):
        gpuproj.load(path)
    safetensors.torch.save_file(state, path, {"format": "gpuproj", "format_version": json.dumps(3)})
    with pytest.raises(ValueError, match=r"format version 3.*upgrade"):
        gpuproj.load(path)
    torch.save(state, path)
    with pytest.raises(ValueError, match="not safetensors"):
        gpuproj.load(path)
    with pytest.raises(FileNotFoundError):
        gpuproj.load(tmp_path / "missing")
