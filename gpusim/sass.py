"""How often a warp issues each machine instruction, from the assembler's output and the PTX's trip counts.

The binary records the line of PTX that each instruction came from. A straight run of machine code is issued as
often as its memory and matrix instructions were in the PTX, shared out among the copies that unrolling made.
"""

import collections
import functools
import re
import statistics
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import triton

from gpusim.ptx import Kernel

# The assembler neither invents these nor moves them out of a loop.
ANCHORS = {"LDG", "STG", "LDS", "STS", "LDSM", "STSM", "LDGSTS", "HMMA", "SHFL", "BAR"}


class Binary(NamedTuple):
    registers: int
    spill_bytes: int
    runs: list[list[tuple[str, int]]]
    """The opcode and line of PTX of each instruction, cut at every label and branch."""


@functools.lru_cache(256)
def disassemble(cubin: bytes) -> Binary:
    tools = triton.knobs.nvidia
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "kernel.cubin")).write_bytes(cubin)
        text = subprocess.check_output([tools.nvdisasm.path, "-c", "-gp", path], text=True, stderr=subprocess.DEVNULL)
        usage = subprocess.check_output([tools.cuobjdump.path, "-res-usage", path], text=True)
    runs: list[list[tuple[str, int]]] = [[]]
    line = 0
    for row in text.splitlines():
        if origin := re.search(r"//## File .*, line (\d+)", row):
            line = int(origin[1])
        elif re.match(r"\.L\w+:", row):
            runs.append([])
        elif (found := re.search(r"/\*[0-9a-f]{4,}\*/\s+(?:@\S+\s+)?([A-Z0-9]+)", row)) and found[1] != "NOP":
            runs[-1].append((found[1], line))
            if found[1] == "BRA":
                runs.append([])
    registers, spilled = (int(re.findall(rf"{name}:(\d+)", usage)[0]) for name in ("REG", "STACK"))
    return Binary(registers, spilled, [run for run in runs if run])


def issued(binary: Binary, kernel: Kernel, visits: np.ndarray) -> collections.Counter[str]:
    """``visits`` says how often each instruction of the PTX ran."""
    copies = collections.Counter(item for run in binary.runs for item in run)
    counts: collections.Counter[str] = collections.Counter()
    for run in binary.runs:
        known = [item for item in run if item[1] in kernel.lines]
        trips = [visits[kernel.lines[line]] / copies[name, line] for name, line in known if name in ANCHORS]
        times = statistics.median(trips or [visits[kernel.lines[line]] for _, line in known] or [1])
        for name, _ in run:
            counts[name] += times
    return counts
