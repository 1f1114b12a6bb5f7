import csv
import gzip
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
import torch

import gpuproj
from gpuproj.io import open_rows
from gpuproj.io.formats.text import lines
from tests.support import assert_close, build, dense_product

X = np.array([[0.5, -1.25, 3.1e-05, 2.0], [1.5, 0.125, -7.75, 1200.5], [-0.25, 4.5, 0.0625, 0.75]])
NAMES = ["café", "007", "x y"]


def table(delimiter=",", decimal=".", header="name,e0,e1,e2,e3", names=NAMES):
    rows = [[name, *(str(value).replace(".", decimal) for value in row)] for name, row in zip(names, X, strict=True)]
    return "".join(delimiter.join(row) + "\n" for row in [header.split(",")] * bool(header) + rows)


def listed(template='{},"[{}]"\n', separator=", ", decimal="."):
    rows = (separator.join(str(value).replace(".", decimal) for value in row) for row in X)
    return "".join(template.format(name, row) for name, row in zip(NAMES, rows, strict=True))


def read(content, name="in.csv", **options):
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    source = open_rows(name, **options)
    batches = list(source.batches(0, source.rows, 2))
    kept = [[text for batch in batches for text in batch.kept[i].to_pylist()] for i in range(len(source.columns.kept))]
    return torch.cat([batch.values for batch in batches]).tolist(), kept


READABLE = {
    "clean": table(),
    "no header": table(header=""),
    "bom": table(header="").encode("utf-8-sig"),
    "utf-16": table("\t").encode("utf-16"),
    "utf-16 without a mark": table().encode("utf-16-be"),
    "utf-32": table().encode("utf-32"),
    "crlf": table().replace("\n", "\r\n"),
    "cr": table().replace("\n", "\r"),
    "blank lines": "\n" + table().replace("\n", "\n \n"),
    "no last newline": table()[:-1],
    "title": "Embeddings, March 2024\n\n" + table(),
    "title with a number": "Report,2024,,,\n,,,,\n" + table(),
    "title and no header": "My embeddings\n" + table(header=""),
    "semicolons and decimal commas": table(";", ","),
    "semicolons and no header": table(";", ",", header=""),
    "declared separator": "sep=;\n" + table(";"),
    "quoted decimal commas": "".join(f'"{line}"\n' for line in table('","', ",").splitlines()),
    "trailing delimiters": table().replace("\n", ",\n"),
    "padding rows at the end": table() + ",,,,\n,,,,\n",
    "spaces after commas": table(", "),
    "unicode minus": table().replace(",-", ",−"),
    "thousands": table(";", ",").replace("1200", "1.200"),
    "pandas' unnamed columns": table(header="name,0,1,2,3"),
    "unrelated column names": table(header="name,height,age,pitch,roll"),
    "lists": "name,embedding\n" + listed(),
    "lists without a header": listed(separator=","),
    "lists without quotes": listed("{},[{}]\n"),
    "lists as numpy prints them": listed(separator=" \n "),
    "lists with decimal commas": listed('{};"[{}]"\n', "; ", ","),
    "lists without brackets": listed("{}\t{}\n", ","),
    "glove": table(" ", header=""),
    "word2vec": "3 4\n" + table(" ", header="").replace("\n", " \n"),
}


@pytest.mark.parametrize("form", READABLE)
def test_files_as_people_save_them(form):
    assert read(READABLE[form]) == (X.tolist(), [NAMES])


def test_long_runs_of_blank_lines_are_counted_and_kept_in_a_text():
    gap = "\r\n" * 500
    content = table(names=["a", f'"b{gap}c"', "d"]).replace("\na,", f"\n{gap}a,")
    assert read(content) == (X.tolist(), [["a", f"b{gap}c", "d"]])
    with pytest.raises(ValueError, match=r"row 3 .*line 1505, is ragged"):
        read(content + gap + "e,1.5\n")


def test_any_range_of_rows_across_blocks(monkeypatch):
    monkeypatch.setattr(lines, "BLOCK_CHARACTERS", 300)
    x = np.random.default_rng(0).normal(size=(500, 4))
    texts = [f"w{row}," + ",".join(map(str, values)) for row, values in enumerate(x)]
    texts[200], texts[450] = '"w200"' + texts[200][4:], "w450,0.5,oops,0.5,0.5"
    Path("in.csv").write_text("\n".join(texts))
    source = open_rows("in.csv")
    batches = list(source.batches(101, 450, 64))
    assert [batch.start for batch in batches] == list(range(101, 450, 64))
    assert np.array_equal(torch.cat([batch.values for batch in batches]), x[101:450])
    assert [name for batch in batches for name in batch.kept[0].to_pylist()] == [f"w{row}" for row in range(101, 450)]
    with pytest.raises(ValueError, match=r"row 450 .*line 451, holds 'oops'"):
        list(source.batches(449, 500, 64))


def test_a_space_after_every_comma_is_no_part_of_a_text():
    assert read("e0, e1, name\n0.5, 1.5, a\n2.5, 3.5,  b\n")[1] == [["a", " b"]]


def test_gzip():
    assert read(gzip.compress(table().encode()), "in.csv.gz") == (X.tolist(), [NAMES])


@pytest.mark.parametrize("delimiter", [" ", "\t"])
@pytest.mark.parametrize(
    "names", [['"', "#", '"'], [",", "nan", "1.5"], ["a\xa0b", "\u2028", ". . ."], ["12", "the", "7"]]
)
def test_odd_tokens(names, delimiter):
    options = {"keep": ["1"]} if delimiter == "\t" and "nan" in names else {}
    assert read(table(delimiter, header="", names=names), "in.txt", **options) == (X.tolist(), [names])


IDS = ["17", "4", "230"]


@pytest.mark.parametrize(
    "header", ["id,a,b,c,d", ",0,1,2,3", "Unnamed: 0,a,b,c,d", "docId,e0,e1,e2,e3", "user_id,0,1,2,3"]
)
def test_a_column_named_as_an_id_passes_through(header):
    assert read(table(header=header, names=IDS)) == (X.tolist(), [IDS])


def test_word2vec_tokens_may_be_numbers():
    assert read("3 4\n" + table(" ", header="", names=IDS), "in.vec") == (X.tolist(), [IDS])


@pytest.mark.parametrize(
    ("content", "message", "options", "kept"),
    [
        (table().encode("cp1252"), "line 2 is not utf-8.*--encoding", {"encoding": "cp1252"}, NAMES),
        (table(header="", names=IDS), "column '1'.*may be an id.*--keep", {"keep": ["1"]}, IDS),
        (table(" ", header="", names=IDS), "may be an id", {"features": "2:"}, IDS),
        (table(header="", names=["1.0", "2.0", "3.0"]), "may be an id", {"keep": ["1"]}, ["1.0", "2.0", "3.0"]),
        (table(header="sku,a,b,c,d", names=IDS), "column 'sku'", {"features": "a:d"}, IDS),
        (table(header="score,e0,e1,e2,e3", names=["0.5"] * 3), "column 'score'", {"keep": ["score"]}, ["0.5"] * 3),
        (table(header="name,400,410,420,430"), "header or data.*--header", {"header": True}, NAMES),
        ("Report,2024\n" + table(header=""), "line 1.*--skip-rows", {"skip_rows": 1}, NAMES),
        (table().replace("\n007", "\n,,,,\n007"), "row 1 .*line 3, is null.*--skip-empty", {"skip_empty": True}, NAMES),
    ],
)
def test_an_ambiguous_file_names_the_flag_that_settles_it(content, message, options, kept):
    with pytest.raises(ValueError, match=message):
        read(content)
    assert read(content, **options) == (X.tolist(), [kept])


def test_a_mark_that_may_separate_thousands():
    with pytest.raises(ValueError, match="--decimal"):
        read("e0;e1\n1,234;5\n2,500;7\n")
    assert read("e0;e1\n1,234;5\n2,500;7\n", decimal=",")[0] == [[1.234, 5], [2.5, 7]]
    assert read("e0;e1\n1,234;5\n2,500;7\n", decimal=".")[0] == [[1234, 5], [2500, 7]]


def test_a_sorted_label_that_looks_constant_at_the_top():
    with pytest.raises(ValueError, match=r"column '3'.*may be an id or a label"):
        read("".join(f"{row % 7},{row % 5},{row // 400}\n" for row in range(1000)))


def test_several_list_columns():
    content = "name,small,large\n" + listed('{},"[1.5, 2.5]","[{}]"\n')
    with pytest.raises(ValueError, match="--key from 'small', 'large'"):
        read(content)
    assert read(content, key="large") == (X.tolist(), [NAMES, ["[1.5, 2.5]"] * 3])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (table().replace(",-7.75", ""), "row 1 .*line 3, is ragged"),
        (table(header="").replace(",2.0", ""), "row 0 .*line 1, is ragged"),
        (table(" ", header="", names="abc").replace("-7.75", "-7.75 1.0"), "row 1 .*ragged"),
        (table().replace("-7.75", ""), "row 1 .*holds a null"),
        (table(header="").replace("0.5,-1.25,3.1e-05,2.0", ",,,"), "row 0 .*holds a null"),
        (table(header="").replace("-1.25", "oops"), "row 0 .*'oops', which is not a number"),
        ("(0.5),1.5,2.5\n(1.5),2.5,3.5\n0.25,3.5,4.5\n", "column '1'.*--features"),
        (table(";", ",").replace("-7,75", "-7.75"), "row 1 .*--decimal"),
        (listed().replace("-7.75, ", ""), "row 1 .*3 numbers, not 4"),
        (listed() + 'z,"[0.5, 1.5\nw,1\n', "line 4 opens a quote"),
        ("4 4\n" + table(" ", header=""), "row 3 .*truncated"),
        ("name,e0\n", "no numbers"),
        (b"1.5,2.5\n\x00\x01\x02" + b"x" * 50, "binary"),
    ],
)
def test_broken_rows_are_reported(content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_the_limit_on_a_line(monkeypatch):
    monkeypatch.setattr(lines, "MAX_LINE_CHARACTERS", 20)
    with pytest.raises(ValueError, match="line 2 is longer than the limit of 20"):
        read(table())


def test_text_stays_text_in_every_output():
    names, layer = ["=1+1", "007", 'a,"b"\r\n\r\nc'], build("phd", 4, 2)
    with open("in.csv", "w", newline="") as file:
        csv.writer(file).writerows(
            [["e0", "e1", "e2", "e3", "name"], *([*row, name] for row, name in zip(X, names, strict=True))]
        )
    for target in ("out.csv", "out.parquet"):
        gpuproj.project_file("in.csv", target, layer)
    with open("out.csv", newline="") as file:
        header, *rows = csv.reader(file, quoting=csv.QUOTE_NONNUMERIC)
    assert header == ["dim_0", "dim_1", "name"]
    assert [row[2] for row in rows] == pq.read_table("out.parquet")["name"].to_pylist() == names
    assert_close(torch.tensor([row[:2] for row in rows]), dense_product(layer, torch.tensor(X)))
    with pytest.raises(ValueError, match="cannot hold the token"):
        gpuproj.project_file("in.csv", "out.txt", layer)


@pytest.mark.parametrize(
    ("form", "suffix"), [("word2vec", "txt"), ("glove", "txt"), ("lists", "csv"), ("no header", "tsv")]
)
def test_output_reads_back_exactly(form, suffix):
    read(READABLE[form], f"in.{suffix}")
    for target in (f"out.{suffix}", "out.npy"):
        gpuproj.project_file(f"in.{suffix}", target, build("gaussian", 4, 3))
    text = Path(f"out.{suffix}").read_text()
    values, kept = read(text, f"again.{suffix}")
    assert np.array_equal(np.float32(values), np.load("out.npy"))
    assert (kept, text.startswith("3 3\n"), "[" in text) == ([NAMES], form == "word2vec", form == "lists")
