"""The least time that counted work needs on a card. A floor is a lower bound, never a prediction.

It leaves out latency, barriers, occupancy and L2: rereads within a launch are free, and intermediates cost memory.
"""

import collections
from collections.abc import Sequence
from dataclasses import dataclass, field

import torch

from gpuproj_kernels.gpu.runtime.devices import Device

INTEGER = {"LOP3", "SEL", "FSEL", "ISETP", "FSETP", "SHF", "PRMT", "IADD3", "LEA", "IABS", "IMNMX", "FMNMX", "R2P"}
SCHEDULERS = 4  # warp instructions that an SM issues in a cycle
MOST_WARPS, MOST_PROGRAMS, REGISTERS, RESERVED_SHARED = 64, 32, 1 << 16, 1 << 10  # of an SM of sm_80 or sm_90


@dataclass
class Launch:
    """``work`` and ``issued`` are the mean of one program. A torch op has only a name and bytes."""

    name: str
    moved_bytes: float
    programs: int = 0
    warps: int = 0
    registers: int = 0
    spill_bytes: int = 0
    shared_bytes: int = 0
    table_bytes: float = 0.0
    """Requested from the operator's tables by all the programs, which L1 or L2 must serve."""
    work: collections.Counter[str] = field(default_factory=collections.Counter)
    issued: collections.Counter[str] = field(default_factory=collections.Counter)

    def seconds(self, card: Device) -> dict[str, float]:
        """What each unit needs at its peak rate."""
        threads = 32 * self.warps
        cycles = {
            "shared memory": self.work["shared"] + self.work["shuffles"] + self.work["l1"],
            "fp32": sum(self.issued[name] for name in ("FADD", "FMUL", "FFMA")) * threads / card.fp32_lanes,
            "fp64": sum(self.issued[name] for name in ("DADD", "DMUL", "DFMA")) * threads / card.fp64_lanes,
            "tensor cores": self.work["macs"] / card.macs,
            "integer": sum(self.issued[name] for name in INTEGER) * threads / 64,
            "issue": self.issued.total() * self.warps / SCHEDULERS,
        }
        waves = -(-self.programs // card.sms)
        seconds = {unit: count * waves / card.hertz for unit, count in cycles.items()}
        return seconds | {"memory": self.moved_bytes / card.bytes_per_second}

    def resident(self, card: Device) -> int:
        """The programs that fit one SM at once."""
        by_registers = REGISTERS // (-(-self.registers // 8) * 8 * 32 * self.warps)
        by_shared = (card.shared_bytes + RESERVED_SHARED) // (self.shared_bytes + RESERVED_SHARED)
        return min(by_registers, by_shared, MOST_WARPS // self.warps, MOST_PROGRAMS)


def floor(launches: Sequence[Launch], card: Device) -> tuple[float, str]:
    """The least seconds for launches that run one after another, and the unit that sets most of them."""
    by_unit: dict[str, float] = collections.defaultdict(float)
    for launch in launches:
        unit, seconds = max(launch.seconds(card).items(), key=lambda item: item[1])
        by_unit[unit] += seconds
    return sum(by_unit.values()), max(by_unit, key=by_unit.__getitem__)


def moving(n: int, d: int, m: int, dtype: torch.dtype, card: Device) -> float:
    """The floor for reading x and writing y once."""
    return n * (d + m) * dtype.itemsize / card.bytes_per_second


def dense(n: int, d: int, m: int, dtype: torch.dtype, card: Device) -> float:
    """The floor of a dense product: on tensor cores for half types, and strict for fp32."""
    rate = (card.macs if dtype.itemsize == 2 else card.fp32_lanes) * card.sms * card.hertz
    return max(moving(n, d, m, dtype, card) + d * m * dtype.itemsize / card.bytes_per_second, n * d * m / rate)
