import pytest

from gpuproj.io import source


@pytest.fixture
def small_batches(monkeypatch):
    monkeypatch.setattr(source, "MAX_BATCH_ROWS", 16)


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
