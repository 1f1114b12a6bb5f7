"""What the launchers need to know about a GPU, and the one place that starts a kernel."""

import contextlib
import contextvars
import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

INTERPRETED = bool(triton.knobs.runtime.interpret)
REGISTERS = 1 << 16  # of one processor, on every NVIDIA card
MAX_GRID = 2**31 - 1
TEMPORARY_BYTES = 256 << 20  # launchers that need an intermediate take few enough rows at a time to stay below this

# Annotations for kernel arguments. Triton would take ``int`` as a demand for 32 bits.
Pointer = Size = Tile = tl.tensor


@dataclass(frozen=True)
class Device:
    shared_bytes: int
    """The most shared memory that one program may use."""
    processors: int
    tensor_cores: bool
    """Whether ``tl.dot`` runs on matrix units for bf16 and fp16."""
    fp64_tensor_cores: bool = False
    warp_size: int = 32
    rocm: bool = False

    def threads(self, threads: int, programs: int = 1) -> dict[str, int]:
        """Launch options for ``threads`` threads, with registers for ``programs`` such programs on a processor.

        Without a stated limit, NVIDIA's assembler sometimes spills a few registers to gain occupancy.
        """
        warps = max(1, threads // self.warp_size)
        limit = min(255, REGISTERS // (programs * warps * self.warp_size))
        return {"num_warps": warps} if self.rocm else {"num_warps": warps, "maxnreg": limit}

    def launch(self, kernel: Any, programs: int, x: Tensor, /, *arguments: Any, **constants: Any) -> None:
        """Start ``kernel`` on x's device and that device's current stream. Only the first grid axis is unlimited."""
        if programs > MAX_GRID:
            raise ValueError(f"this batch needs {programs} programs, above a grid's {MAX_GRID}; split the batch")
        with torch.cuda.device(x.device) if x.is_cuda else np.errstate(all="ignore"):
            kernel[(programs,)](x, *arguments, **constants)


# The vendors' figures for a common card of each architecture: T4, A100, A10, L4, H100, B200, RTX 5090, MI300X.
ARCHITECTURES = {
    "sm_75": Device(64 << 10, 40, tensor_cores=False),
    "sm_80": Device(163 << 10, 108, tensor_cores=True, fp64_tensor_cores=True),
    "sm_86": Device(99 << 10, 72, tensor_cores=True),
    "sm_89": Device(99 << 10, 58, tensor_cores=True),
    "sm_90": Device(227 << 10, 132, tensor_cores=True, fp64_tensor_cores=True),
    "sm_100": Device(227 << 10, 148, tensor_cores=True, fp64_tensor_cores=True),
    "sm_120": Device(99 << 10, 170, tensor_cores=True),
    "gfx942": Device(64 << 10, 304, tensor_cores=True, fp64_tensor_cores=True, warp_size=64, rocm=True),
}

_stand_in: contextvars.ContextVar[Device | None] = contextvars.ContextVar("stand_in", default=None)


@contextlib.contextmanager
def standing_in(device: Device) -> Iterator[None]:
    """Products prepared in this block are planned for, and launched by, ``device``."""
    token = _stand_in.set(device)
    try:
        yield
    finally:
        _stand_in.reset(token)


def describe(device: torch.device) -> Device:
    return _stand_in.get() or _query(device)


@functools.cache
def _query(device: torch.device) -> Device:
    if device.type != "cuda":  # the interpreter makes an A100's choices
        return ARCHITECTURES["sm_80"]
    card = torch.cuda.get_device_properties(device)
    shared = triton.runtime.driver.active.utils.get_device_properties(device.index)["max_shared_mem"]
    name = card.gcnArchName.partition(":")[0] if torch.version.hip else f"sm_{card.major}{card.minor}"
    fp64 = name in ARCHITECTURES and ARCHITECTURES[name].fp64_tensor_cores
    return Device(shared, card.multi_processor_count, card.major >= 8, fp64, card.warp_size, bool(torch.version.hip))


def real_dtype(dtype: torch.dtype) -> torch.dtype:
    """The dtype of sums and intermediates."""
    return torch.promote_types(dtype, torch.float32)


def real_type(dtype: torch.dtype) -> Any:
    return tl.float64 if dtype == torch.float64 else tl.float32


def row_stride(x: Tensor) -> dict[str, int]:
    """The stride as ``stride * ALIGN``. By itself Triton vectorises loads only for multiples of 16 elements."""
    stride = x.stride(0) if len(x) > 1 else x.shape[1]
    align = math.gcd(stride, 16 // x.element_size())
    return {"stride": stride // align, "ALIGN": align}


def upload(array: np.ndarray, device: torch.device) -> Tensor:
    """A blocking copy, so that any stream may read the result."""
    return torch.from_numpy(np.ascontiguousarray(array)).to(device)
