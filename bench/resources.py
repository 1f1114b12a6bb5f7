"""``python -m bench.resources`` compiles the GPU kernels, and writes what they need into docs/gpu.md."""

import collections
from importlib.metadata import version

import torch
from gpuproj_kernels.gpu.device import ARCHITECTURES

from bench.pages import DOCS, fill
from gpuproj import tables, verification


def main() -> None:
    needs: dict[tuple[str, str], dict[str, list[str]]] = collections.defaultdict(lambda: collections.defaultdict(list))
    for architecture in ARCHITECTURES:
        for kernel in verification.compile_cases(architecture, (torch.float32,)):
            if not kernel["case"].endswith("adjoint"):
                need = f"{kernel['registers']}/{kernel['shared_bytes'] / 1024:.3g}"
                needs[kernel["case"], f"`{kernel['name']}`"][architecture].append(need)
    rows = ([*names, *(", ".join(cells[target]) for target in ARCHITECTURES)] for names, cells in sorted(needs.items()))
    header = [f"fp32, Triton {version('triton')}", "kernel", *ARCHITECTURES]
    fill(DOCS / "gpu.md", "resources", tables.table(header, rows))


if __name__ == "__main__":
    main()
