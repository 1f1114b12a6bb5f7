"""The examples in the docstrings and the docs run, and the docs' links lead somewhere."""

import doctest
import importlib
import re
import shlex
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from gpuproj import cli
from tests.support import ROOT, python

PAGES = {page.name: page for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))}
MODULES = [path for path in sorted((ROOT / "gpuproj").rglob("*.py")) if ">>>" in path.read_text(encoding="utf-8")]


def found(pattern):
    """The matches on each page that has any."""
    matches = {name: re.findall(pattern, page.read_text(encoding="utf-8")) for name, page in PAGES.items()}
    return {name: found for name, found in matches.items() if found}


EXAMPLES = found(r"(?s)(?:<!-- needs (\w+) -->\n)?```python\n(.*?)```")
COMMANDS = found(r"(?m)^gpuproj ((?:project|plan|audit) .*)")


@pytest.mark.parametrize("path", MODULES, ids=lambda path: str(path.relative_to(ROOT)))
def test_docstrings(path):
    name = ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    results = doctest.testmod(importlib.import_module(name))
    assert (results.failed, results.attempted > 0) == (0, True)


@pytest.mark.filterwarnings("ignore:Sparse invariant")
@pytest.mark.parametrize("page", EXAMPLES)
def test_python_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for package, code in EXAMPLES[page]:
        assert "gpuproj" in code or "gpuproj" in names or "theory" in names
        if package == "ray":  # it would start a cluster
            compile(code, page, "exec")
        elif package:
            pytest.importorskip(package)
            Path("example.py").write_text(code)
            python("example.py")  # its workers are sent its globals, so those must be a script's
        else:
            exec(compile(code, page, "exec"), names)


@pytest.mark.parametrize("page", COMMANDS)
def test_commands(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x = np.random.default_rng(0).normal(size=(200, 256)).astype(np.float32)
    Path("shards").mkdir()
    for name in ("embeddings.npy", "queries.npy"):
        np.save(name, x)
    for name in ("table.parquet", "shards/a.parquet"):
        pq.write_table(pa.table({"vector": list(x)}), name)
    for command in COMMANDS[page]:
        assert cli.run(shlex.split(command, comments=True)) == 0, command


@pytest.mark.parametrize("page", PAGES)
def test_links(page):
    for target, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", PAGES[page].read_text(encoding="utf-8")):
        path = PAGES[page].parent / target if target else PAGES[page]
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text(encoding="utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
