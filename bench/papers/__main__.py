"""``python -m bench.papers DATA [NAME ...]`` reruns the experiments, and redraws their figures and tables in docs/."""

import argparse
from pathlib import Path

from bench import pages
from bench.papers import binary_rows, methods, optimal_sparsity, planning, sparse_jl
from gpuproj.reports import tables

EXPERIMENTS = {
    module.__name__.rpartition(".")[2]: module
    for module in (binary_rows, sparse_jl, optimal_sparsity, methods, planning)
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data", type=Path, help="the folder of real data")
parser.add_argument("names", nargs="*", help=f"of {', '.join(EXPERIMENTS)}; default: all")
arguments = parser.parse_args()
for name in arguments.names or EXPERIMENTS:
    module = EXPERIMENTS[name]
    text = tables.table(module.HEADER, module.run(arguments.data))
    print(f"{name}\n{text}\n", flush=True)
    pages.fill(pages.DOCS / module.PAGE, name, text)
