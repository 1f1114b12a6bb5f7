"""The file formats, one to a module, and which file names mean which."""

import importlib
import os
from pathlib import Path
from typing import Any

from gpuproj.io.source import ReadOptions, Source, Writer

# A module has open_source(path, options) and, if the format can be written, WRITER. Some need an extra.
_MODULES = {
    ".npy": "npy",
    ".safetensors": "safetensors",
    ".fvecs": "fvecs",
    ".npz": "sparse_npz",
    ".parquet": "parquet",
    ".pq": "parquet",
} | dict.fromkeys([".csv", ".tsv", ".txt", ".vec"], "text")


def _module(name: str) -> Any:
    return importlib.import_module(f"{__name__}.{name}")


def is_file_name(path: Path) -> bool:
    return path.suffix.lower() in _MODULES


def open_source(name: str | os.PathLike[str], options: ReadOptions) -> Source:
    path = Path(name)
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    kind = "parquet" if path.is_dir() else _MODULES.get(suffix)
    if kind is None or (kind != "text" and path.suffix.lower() == ".gz"):
        raise ValueError(f"cannot tell the format of {path}: its name must end in one of {' '.join(_MODULES)}")
    if not path.is_dir() and not (path.is_file() and path.stat().st_size):
        raise ValueError(f"{path} is empty, or is not a regular file")
    allowed = ReadOptions(key=options.key if kind in ("safetensors", "parquet") else None)
    for option, value in vars(options).items():
        if kind != "text" and value not in (getattr(allowed, option), []):
            raise ValueError(f"--{option.replace('_', '-')} does not apply to {path}; leave it out")
    return _module(kind).open_source(path, options)


def writer_for(path: Path) -> type[Writer]:
    writable = [suffix for suffix in _MODULES if suffix != ".npz"]
    if path.suffix.lower() not in writable:
        raise ValueError(f"cannot write {path}: its name must end in one of {' '.join(writable)}")
    return _module(_MODULES[path.suffix.lower()]).WRITER
