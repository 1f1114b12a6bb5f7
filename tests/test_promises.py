"""A seed gives one matrix for ever, and what was saved still opens. If this fails, mend the code, not the fixtures."""

import json

import pytest
import safetensors.torch
import torch

import gpuproj
from tests.fixtures import record
from tests.support import FIXTURES, VARIANTS, assert_close, build, dense_product

GOLDEN = json.loads(record.GOLDEN.read_text())


def test_every_seed_gives_its_matrix():
    assert {name: record.fingerprint(layer) for name, layer in record.layers()} == GOLDEN


@pytest.mark.parametrize("folder", sorted(FIXTURES.glob("format-*")), ids=lambda path: path.name)
@pytest.mark.parametrize("name", [*VARIANTS, "gradient_sketch"])
def test_saved_files_and_states_open(folder, name):
    path = folder / f"{name}.safetensors"
    if folder != record.SAVED and not path.exists():
        pytest.skip("the method is newer than this format")
    expected = next(value for key, value in GOLDEN.items() if key.split()[0] == name).partition("matrix ")[2]
    fresh = build(name, seed=2) if name in VARIANTS else gpuproj.GradientSketch(record.SKETCH_SHAPES, 11, seed=2)
    fresh.load_state_dict(safetensors.torch.load_file(path))
    for layer in (gpuproj.load(path), fresh):
        assert (record.pattern(record.matrix_of(layer)), layer.seed) == (expected, 1)


def test_the_op_that_exported_programs_call():
    recipe = (FIXTURES / "format-1" / "ksparse-recipe.json").read_text()
    layer, x = build("ksparse"), torch.randn(3, 45)
    assert_close(
        torch.ops.gpuproj.project(x, recipe, False, layer.spec, layer.indices, layer.signs), dense_product(layer, x)
    )
