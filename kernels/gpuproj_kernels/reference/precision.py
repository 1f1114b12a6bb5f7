"""Keeps torch's matmul of fp32 values accurate when the program has allowed TF32, bf16 or autocast elsewhere."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch

from gpuproj_kernels.reference.blocks import sum_dtype, without_autocast


@contextlib.contextmanager
def strict(device: torch.device) -> Iterator[torch.dtype]:
    """Yields the dtype to multiply in. torch's precision is one setting for all threads, so it is left alone."""
    backends: Any = torch.backends
    setting = (backends.cuda if device.type == "cuda" else backends.mkldnn).matmul.fp32_precision
    with without_autocast(device):
        yield sum_dtype(device) if setting in ("tf32", "bf16") else torch.float32
