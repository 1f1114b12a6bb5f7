"""The rules of docs/files.md as properties: a table from a real writer gives its numbers and ids, or a question."""

import base64
import csv
import json
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch

import gpuproj

WIDTH = 12
LAYER = gpuproj.make("rotation", WIDTH, 4, seed=0)
X = np.random.default_rng(0).standard_normal((7, WIDTH)).round(4)
TEXTS = ["# Title", 'say "hi"', "a,b;c|d", "line\nbreak", "007", "=1+1", "naïve 東京", " pad ", "1.5", "x\ty", "#"]
NAMES = ["class", "shape_index", "area", "a b", "é", "mass", "x.y", "hue", "p", "q"]
ID_NAMES = ["id", "text", "doc_id", "name", "title"]


def expected(x=X):
    return LAYER(torch.tensor(x, dtype=torch.float32)).numpy()


def project(source, **flags):
    summary = gpuproj.project_file(source, "out.parquet", LAYER, force=True, **flags)
    table = pq.read_table("out.parquet")
    vectors = next(field.name for field in table.schema if pa.types.is_fixed_size_list(field.type))
    return np.array(table[vectors].to_pylist()), table.drop([vectors]).to_pydict(), summary


def by_csv(columns, path, **style):
    with Path(path).open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, **style).writerows([columns, *zip(*columns.values(), strict=True)])


def records(columns):
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


WRITERS = {
    "pandas.csv": lambda c, p: pd.DataFrame(c).to_csv(p, index=False),
    "pandas-index.csv": lambda c, p: pd.DataFrame(c).to_csv(p),
    "pandas.tsv": lambda c, p: pd.DataFrame(c).to_csv(p, sep="\t", index=False),
    "pandas.parquet": lambda c, p: pd.DataFrame(c).to_parquet(p),
    "pandas.json": lambda c, p: pd.DataFrame(c).to_json(p),
    "pandas.jsonl": lambda c, p: pd.DataFrame(c).to_json(p, orient="records", lines=True),
    "arrow.parquet": lambda c, p: pq.write_table(pa.table(c), p),
    "polars.arrow": lambda c, p: pl.DataFrame(c).write_ipc(p),
    "polars.parquet": lambda c, p: pl.DataFrame(c).write_parquet(p),
    "polars.jsonl": lambda c, p: pl.DataFrame(c).write_ndjson(p),
    "module.csv": by_csv,
    "quoted.csv": lambda c, p: by_csv(c, p, quoting=csv.QUOTE_NONNUMERIC),
    "module.json": lambda c, p: Path(p).write_text(json.dumps(records(c))),
}


def random_table(seed):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((rows := int(rng.integers(2, 9)), WIDTH)).round(4)
    ids = {str(rng.choice(ID_NAMES)): rng.choice(TEXTS, rows, replace=False).tolist()}
    names = [f"e{i}" for i in range(WIDTH)] if seed % 3 else rng.permutation(NAMES).tolist()
    names[4:4] = [] if seed % 3 else ["label", "key"]  # at an edge these would pass through
    features = {"embedding": x.tolist()} if seed % 3 == 1 else dict(zip(names, x.T.tolist(), strict=True))
    return x, ids, (ids | features if rng.random() < 0.6 else features | ids)


@pytest.mark.parametrize("path", WRITERS)
def test_a_random_table_gives_its_numbers_and_ids_or_a_question(path):
    answered = 0
    for seed in range(18):
        x, ids, columns = random_table(seed)
        WRITERS[path](columns, path)
        try:
            y, kept, _ = project(path)
        except ValueError as question:
            if "--" not in str(question):
                raise
            continue
        answered += 1
        np.testing.assert_allclose(y, expected(x), atol=1e-5, err_msg=f"seed {seed}")
        assert ids.items() <= kept.items(), seed
    assert answered >= 12


@pytest.mark.parametrize("ending", ["csv", "tsv", "jsonl", "parquet"])
def test_what_we_write_we_read_back_with_no_question(ending):
    for seed in range(9):
        x, ids, columns = random_table(3 * seed + 1 + seed % 2)
        pq.write_table(pa.table(columns | {"score": x[:, 0], "count": range(len(x))}), "in.parquet")
        same = gpuproj.make("rotation", WIDTH, WIDTH, seed=1)
        gpuproj.project_file("in.parquet", f"mid.{ending}", same, force=True, keep=["score", "count"])
        y, kept, _ = project(f"mid.{ending}")
        np.testing.assert_allclose(y, expected(same(torch.tensor(x)).numpy()), atol=1e-5)
        assert ids.items() <= kept.items()


def test_a_heading_is_a_row_and_a_repeated_or_numeric_header_is_not():
    by_csv({"text": ["# Title", *"abcdef"], "embedding": X.tolist()}, "in.csv")
    assert project("in.csv")[1]["text"][0] == "# Title"
    pd.DataFrame(X, columns=np.linspace(400.5, 900.5, WIDTH)).to_csv("waves.csv", index=False)
    with pytest.raises(ValueError, match="--header"):
        project("waves.csv")
    np.testing.assert_allclose(project("waves.csv", header=True)[0], expected(), atol=1e-5)
    for _ in range(2):
        pd.DataFrame(X).to_csv("twice.csv", index=False, mode="a")
    y, _, summary = project("twice.csv")
    np.testing.assert_allclose(y, expected(np.r_[X, X]), atol=1e-5)
    assert "repeated headers" in summary.notes[0]


def test_a_footer_of_any_shape_is_skipped():
    np.savetxt("in.csv", X, delimiter=",", footer="(7 rows)", comments="")
    np.testing.assert_allclose(project("in.csv", skip_footer=1)[0], expected(), atol=1e-5)


def test_floats_beside_vectors_that_are_not_understood_are_not_projected():
    tokens = [[row, row] for row in X.tolist()]
    pq.write_table(pa.table({"lat": X[:, 0], "lon": X[:, 1], "tokens": tokens}), "in.parquet")
    np.savez("in.npz", images=np.ones((7, 4, 4), "f4"), labels=np.eye(7, WIDTH, dtype=int))
    for path, name in (("in.parquet", "tokens"), ("in.npz", "images")):
        with pytest.raises(ValueError, match=name):
            gpuproj.project_file(path, "out.npy", lambda width: gpuproj.make("gaussian", width, 1, seed=0))


def test_ids_stored_as_a_range_reach_each_row():
    pd.DataFrame({"embedding": X.tolist()}, index=pd.RangeIndex(100, 107, name="doc")).to_parquet("in.parquet")
    gpuproj.project_file("in.parquet", "out.jsonl", LAYER)
    assert pd.read_json("out.jsonl", lines=True)["doc"].tolist() == list(range(100, 107))


def test_objects_gain_no_keys():
    rows = [{"meta": {f"k{i}": i}, "embedding": row} for i, row in enumerate(X.tolist())]
    Path("in.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    gpuproj.project_file("in.jsonl", "out.jsonl", LAYER)
    assert [json.loads(line)["meta"] for line in Path("out.jsonl").read_text().splitlines()] == [
        r["meta"] for r in rows
    ]


FORMS = {
    "by id": lambda: {f"doc{i}": row for i, row in enumerate(X.tolist())},
    "base64": lambda: {"data": [{"embedding": base64.b64encode(row.astype("<f4").tobytes()).decode()} for row in X]},
    "strings": lambda: [{"embedding": list(map(str, row))} for row in X.tolist()],
    "batch of one": lambda: [{"embedding": [row]} for row in X.tolist()],
    "spark": lambda: [{"features": {"type": 1, "values": row}} for row in X.tolist()],
}


@pytest.mark.parametrize("form", FORMS)
def test_common_forms_of_vectors(form):
    Path("in.json").write_text(json.dumps(FORMS[form]()))
    np.testing.assert_allclose(project("in.json")[0], expected(), atol=1e-5)


def test_an_axis_of_one_a_categorical_and_a_pointer():
    np.save("in.npy", X[:, None])
    np.testing.assert_allclose(project("in.npy")[0], expected(), atol=1e-5)
    pl.DataFrame({"kind": pl.Series([*"abababa"], dtype=pl.Categorical), "v": X.tolist()}).write_ipc("in.arrow")
    assert project("in.arrow")[1] == {"kind": [*"abababa"]}
    Path("lfs.npy").write_text("version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 9\n")
    with pytest.raises(ValueError, match="Git LFS"):
        project("lfs.npy")
