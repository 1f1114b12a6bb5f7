"""CSV, TSV, and GloVe and word2vec text. Reading goes from bytes to lines, to records, to a layout, to numbers."""

from gpuproj.io.formats.text.reader import TextSource as open_source
from gpuproj.io.formats.text.writer import TextWriter as WRITER

__all__ = ["WRITER", "open_source"]
