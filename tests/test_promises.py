"""A seed gives one matrix for ever, and what was saved still opens. If this fails, mend the code, not the fixtures."""

import importlib.util
import json
import pickle

import pytest
import safetensors.torch
import torch

import gpuproj
from gpuproj_kernels import _moved
from tests.fixtures import record
from tests.support import FIXTURES, STRUCTURES, VARIANTS, assert_close, build, dense_product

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


def test_pickles_of_format_1_open():
    objects, x = pickle.loads((FIXTURES / "format-1" / "objects.pickle").read_bytes()), torch.randn(3, 45)
    for name in (*STRUCTURES, "loaded"):
        assert torch.equal(objects[name](x), build("ksparse" if name == "loaded" else name)(x))
        assert objects[name].seed == 1
    sketch = objects["gradient_sketch"]
    grads = {name: torch.randn(2, *shape) for name, shape in sketch.shapes.items()}
    assert torch.equal(
        sketch(grads), gpuproj.GradientSketch(sketch.shapes, sketch.out_features, s=sketch.s, seed=1)(grads)
    )
    fitted = gpuproj.sklearn.RandomProjection(12, random_state=1).fit(x.numpy())
    assert (objects["estimator"].transform(x.numpy()) == fitted.transform(x.numpy())).all()
    assert all(str(objects[name]) and repr(objects[name]) for name in ("plan", "audit", "summary"))


@pytest.mark.skipif(torch.__version__ < (2, 14), reason="the program was saved by torch 2.14")
def test_an_exported_program_of_format_1_runs():
    x = torch.randn(5, 45)
    results = torch.export.load(FIXTURES / "format-1" / "program.pt2").module()(x)
    assert all(map(torch.equal, results, (build("ksparse")(x), gpuproj.hadamard_transform(x[:, :32], 0.5))))


def test_earlier_import_paths_work():
    from gpuproj.tables import table

    from gpuproj import verification

    assert (verification, table) == (gpuproj.benchmark.verification, gpuproj.reports.tables.table)


def test_pickles_of_code_layout_1_open():
    saved = pickle.loads((FIXTURES / "codes-1" / "objects.pickle").read_bytes())
    x = saved["x"]
    for name, coder in saved["quantizers"].items():
        coder.load_state_dict(saved["states"][name])
        assert_close(coder.decode(coder(x)), coder.decode(saved["codes"][name]).double())
        if not coder.normalize:
            assert torch.allclose(coder.search(x[:3], saved["codes"][name], k=4)[0], saved["found"][name][0], atol=1e-3)
    assert torch.equal(saved["graph"](x), build("rotation")(x))
    assert str(saved["plan"])


def test_every_earlier_import_path_gives_the_module_that_replaced_it():
    for old, new in _moved.MOVED.items():
        if ".gpu." not in old or importlib.util.find_spec("triton"):
            assert importlib.import_module(old) is importlib.import_module(new)
