"""Files: operators, the formats that vectors come in, and streaming from one file to another."""

import os
from typing import Any


def open_rows(path: str | os.PathLike[str], **options: Any) -> Any:
    """The vectors of a file, as data for ``plan`` and ``audit``. Only the rows that they sample are kept in memory.

    ``options`` are those of ``project_file``.
    """
    from gpuproj.io.formats import open_source
    from gpuproj.io.source import ReadOptions

    return open_source(path, ReadOptions(**options))
