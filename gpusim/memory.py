"""The instructions that load and store. Every access is checked for bounds and alignment."""

import ctypes

import numpy as np

from gpusim.ptx import Instruction
from gpusim.registers import U64, Registers, width


class Memory(Registers):
    """``regions`` maps the address of each piece of global memory that the program may touch to its bytes."""

    def __init__(self, threads: int, constants: dict[str, int], regions: dict[int, int], shared_bytes: int) -> None:
        super().__init__(threads, constants)
        self.regions = [
            (start, np.ctypeslib.as_array((ctypes.c_uint8 * size).from_address(start)))
            for start, size in sorted(regions.items(), key=lambda region: -region[1])
        ]
        self.shared = np.full(shared_bytes, 0xFF, np.uint8)  # NaN in every float type

    def addresses(self, space: str, operand: str, active: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        base, _, offset = operand.strip("[] ").replace(" ", "").partition("+")
        address = (self.bits(base) + U64(int(offset or "0", 0) % 2**64)).view(np.int64)
        thread = self.thread.view(np.int64) if active is None else np.flatnonzero(active)
        return (address & 0xFFFFFFFF if space == "shared" else address)[thread], thread

    def region(self, address: int) -> tuple[int, np.ndarray]:
        return next((r for r in self.regions if r[0] <= address < r[0] + len(r[1])), (0, self.shared[:0]))

    def locate(
        self, space: str, operand: str, size: int, active: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The memory, each active thread's byte positions in it, and those threads."""
        address, active = self.addresses(space, operand, self.mask if active is None else active)
        start, memory = (0, self.shared) if space == "shared" else self.region(address[0])
        if (address % size).any() or address.min() < start or address.max() + size > start + len(memory):
            raise IndexError(f"a misaligned or out-of-bounds {space} access at {operand}")
        return memory, (address - start)[:, None] + np.arange(size), active

    def do_ld(self, step: Instruction) -> None:
        (targets, source), kind = step.operands, step.types[0]
        if "param" in step.flags:
            return self.set(targets, self.registers[source.strip("[] ")])
        targets, size = targets if isinstance(targets, list) else [targets], width(kind) // 8
        memory, places, active = self.locate(
            "shared" if "shared" in step.flags else "global", source, size * len(targets)
        )
        values = np.zeros((self.threads, len(targets)), U64)
        values[active] = memory[places].view(("i" if kind[0] == "s" else "u") + str(size))
        for i, target in enumerate(targets):
            self.set(target, values[:, i])

    def do_st(self, step: Instruction) -> None:
        (target, sources), size = step.operands, width(step.types[0]) // 8
        values = np.stack([self.bits(name) for name in (sources if isinstance(sources, list) else [sources])], 1)
        memory, places, active = self.locate(
            "shared" if "shared" in step.flags else "global", target, size * values.shape[1]
        )
        memory[places] = values[active].astype(f"u{size}").view(np.uint8)

    def do_cp(self, step: Instruction) -> None:
        if "shared" not in step.flags:  # commit and wait: copies finish at once here
            return
        if "bulk" in step.flags:
            raise NotImplementedError("bulk copies")
        target, source, size, *given = step.operands
        size = int(size, 0)
        _, places, active = self.locate("shared", target, size)
        self.shared[places] = 0
        length = self.read(given[0], "u32") if given else np.full(self.threads, size)
        if not np.isin(length, (0, size)).all():
            raise NotImplementedError("a partial copy")
        if (copied := np.isin(self.thread, active) & (length > 0)).any():
            memory, origins, _ = self.locate("global", source, size, copied)
            self.shared[places[length[active] > 0]] = memory[origins]

    def matrices(self, step: Instruction, operand: str, count: int) -> np.ndarray:
        """Byte positions of ``count`` 8 × 8 matrices of halves, as (matrix, thread, 4)."""
        _, places, _ = self.locate("shared", operand, 16, self.thread % 32 < 8 * count)
        places = places.reshape(-1, count, 8, 8, 2)
        return (places.swapaxes(2, 3) if "trans" in step.flags else places).swapaxes(0, 1).reshape(count, -1, 4)

    def do_ldmatrix(self, step: Instruction) -> None:
        targets, source = step.operands
        for target, places in zip(targets, self.matrices(step, source, len(targets)), strict=True):
            self.set(target, self.shared[places].view(np.uint32)[:, 0].astype(U64))

    def do_stmatrix(self, step: Instruction) -> None:
        target, sources = step.operands
        for source, places in zip(sources, self.matrices(step, target, len(sources)), strict=True):
            self.shared[places] = self.bits(source).astype(np.uint32)[:, None].view(np.uint8)

    def do_bar(self, step: Instruction) -> None:
        """Threads go in lockstep, so barriers are only counted: races are not modelled."""

    do_barrier = do_bar
