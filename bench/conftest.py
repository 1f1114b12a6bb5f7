"""Options and fixtures of the benchmarks. They check results and record speeds; none fails for being slow."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pytest
import torch

from bench.recording import Recorder, describe
from gpuproj import benchmark as suite
from gpuproj.reports import tables

RECORDS: list[dict[str, Any]] = []


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--data", type=Path, help="the folder of real data; without it, benchmarks that need it skip")
    parser.addoption("--results", type=Path, help="merge the figures into this JSON file")
    parser.addoption("--threads", type=int, default=2)


@pytest.fixture(autouse=True)
def _settings(request: pytest.FixtureRequest) -> Iterator[None]:
    from threadpoolctl import threadpool_limits

    threads = request.config.getoption("--threads")
    torch.set_num_threads(threads)
    torch.manual_seed(0)
    with threadpool_limits(threads), torch.no_grad():
        yield


@pytest.fixture
def record(benchmark: Any, request: pytest.FixtureRequest) -> Recorder:
    return Recorder(benchmark, request.module.__name__.rpartition("test_")[2], RECORDS)


@pytest.fixture
def data_folder(request: pytest.FixtureRequest) -> Path:
    return request.config.getoption("--data") or pytest.skip("needs --data")


def pytest_terminal_summary(terminalreporter: Any, config: pytest.Config) -> None:
    terminalreporter.write_line(tables.table(["case", "figure", "result"], map(describe, RECORDS)))
    if path := config.getoption("--results"):
        earlier = json.loads(path.read_text())["records"] if path.exists() else []
        merged = {(record["case"], record["figure"]): record for record in earlier + RECORDS}
        lines = ",\n".join(json.dumps(record, ensure_ascii=False) for record in merged.values())
        path.write_text(f'{json.dumps(suite.environment())[:-1]}, "records": [\n{lines}\n]}}\n', encoding="utf-8")
