"""Compiles, for a GPU that need not be present, exactly the kernels that the launchers would start on it."""

import contextlib
import re
import subprocess
import tempfile
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import triton
from torch import Tensor
from triton.backends.compiler import GPUTarget

from gpuproj_kernels.gpu.device import ARCHITECTURES, INTERPRETED, Device, standing_in


@dataclass(frozen=True)
class Compiled:
    """What one binary uses."""

    name: str
    dtype: str
    registers: int
    spill_bytes: int
    shared_bytes: int
    threads: int
    widest_load_bytes: int
    tensor_cores: bool
    tf32: bool
    atomics: bool
    constants: dict[str, str]
    digest: str
    """Equal for launches that share a binary."""


class _Driver:
    """All that Triton asks of a driver in order to compile."""

    def __init__(self, target: GPUTarget) -> None:
        self.target = target

    def get_current_target(self) -> GPUTarget:
        return self.target

    def get_current_device(self) -> str:
        return f"{self.target.backend}-{self.target.arch}"  # keys Triton's in-memory cache, apart from real devices

    def get_current_stream(self, device: Any = None) -> int:
        return 0


@dataclass(frozen=True)
class _Compiler(Device):
    results: list[Compiled] = field(default_factory=list)

    def launch(self, kernel: Any, programs: int, x: Tensor, *arguments: Any, **constants: Any) -> None:
        binary = kernel.warmup(x, *arguments, grid=(programs,), **constants)
        self.results.append(
            Compiled(
                name=kernel.__name__,
                dtype=str(x.dtype).removeprefix("torch."),
                shared_bytes=binary.metadata.shared,
                threads=binary.metadata.num_warps * self.warp_size,
                constants={name: str(value) for name, value in constants.items() if name.isupper()},
                digest=binary.hash,
                **(_read_cuda if "ptx" in binary.asm else _read_rocm)(binary.asm),
            )
        )


@contextlib.contextmanager
def compiling_for(architecture: str) -> Iterator[list[Compiled]]:
    """Products prepared in this block compile for ``architecture`` instead of running. Yields the growing results."""
    if architecture not in ARCHITECTURES:
        raise ValueError(f"unknown architecture {architecture!r}; choose from {', '.join(ARCHITECTURES)}")
    if INTERPRETED:
        raise ValueError("Triton cannot compile while TRITON_INTERPRET is set; unset it")
    compiler = _Compiler(**asdict(ARCHITECTURES[architecture]))
    kind, number = ("hip", architecture) if compiler.rocm else ("cuda", int(architecture[3:]))
    previous = triton.runtime.driver._active  # reading `active` would start a driver, and fails without a GPU
    triton.runtime.driver.set_active(_Driver(GPUTarget(kind, number, compiler.warp_size)))
    try:
        with standing_in(compiler):
            yield compiler.results
    finally:
        triton.runtime.driver.set_active(previous)


def _number(pattern: str, text: str) -> int:
    found = re.search(pattern, text)
    if found is None:
        raise RuntimeError(f"the compiler's report has no {pattern!r}")
    return int(found[1])


def _read_cuda(assembly: dict[str, Any]) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        cubin = Path(folder, "kernel.cubin")
        cubin.write_bytes(assembly["cubin"])
        usage = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", cubin], text=True)
    code = re.sub(r"//.*|\.file.*", "", assembly["ptx"])
    loads = [
        int(lanes or 1) * int(bits) // 8
        for lanes, bits in re.findall(r"ld\.global\S*?(?:\.v(\d))?\.[bsuf](\d+)\s", code)
    ]
    copies = [int(size, 0) for size in re.findall(r"cp\.async\.c[ag]\.shared\.global\S* \[.*?\], \[.*?\], (\w+)", code)]
    return {
        "registers": _number(r"REG:(\d+)", usage),
        "spill_bytes": _number(r"STACK:(\d+)", usage),
        "widest_load_bytes": max(loads + copies),
        "tensor_cores": bool(re.search(r"mma\.sync|wgmma\.mma_async|tcgen05\.mma", code)),
        "tf32": "tf32" in code,
        "atomics": bool(re.search(r"\b(atom|red)\.\S*global", code)),
    }


def _read_rocm(assembly: dict[str, Any]) -> dict[str, Any]:
    code = assembly["amdgcn"]
    loads = [4 * int(words or 1) for words in re.findall(r"(?:global|buffer)_load_dword(?:x(\d))?", code)]
    return {
        "registers": _number(r"\.vgpr_count:\s+(\d+)", code),
        "spill_bytes": _number(r"\.private_segment_fixed_size:\s+(\d+)", code),
        "widest_load_bytes": max(loads, default=2),
        "tensor_cores": "v_mfma" in code,
        "tf32": "xf32" in code,
        "atomics": bool(re.search(r"(global|buffer|flat)_atomic", code)),
    }
