"""Keeps the import paths of earlier releases working. Each gives the very module that the new path does."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "gpuproj.arguments": "gpuproj.checks.arguments",
    "gpuproj.arrays": "gpuproj.io.arrays",
    "gpuproj.plotting": "gpuproj.reports.plotting",
    "gpuproj.tables": "gpuproj.reports.tables",
    "gpuproj.verification": "gpuproj.benchmark.verification",
}


class _Finder(MetaPathFinder, Loader):
    def find_spec(self, fullname: str, path: Any, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(fullname, self) if fullname in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])


sys.meta_path.append(_Finder())
