"""CSV, TSV, and GloVe and word2vec text. Reading goes from bytes to lines, to records, to a layout, to numbers."""

from gpuproj.io.formats import table
from gpuproj.io.formats.text.reader import TextSource as open_source
from gpuproj.io.formats.text.writer import TextWriter as WRITER

OPTIONS = (*table.OPTIONS, "header", "delimiter", "decimal", "encoding", "skip_rows", "skip_empty", "skip_footer")

__all__ = ["OPTIONS", "WRITER", "open_source"]
