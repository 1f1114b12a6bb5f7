"""The instructions that work on registers. A register is an array with 64 bits for each thread."""

import functools
import re
from typing import Any

import numpy as np

from gpusim.ptx import Instruction

Bits = np.ndarray
U64 = np.uint64
COMPARE = {
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
}
COMPARE |= {"lo": np.less, "ls": np.less_equal, "hi": np.greater, "hs": np.greater_equal}
PLAIN: dict[str, Any]
PLAIN = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "and": np.bitwise_and, "or": np.bitwise_or,
         "xor": np.bitwise_xor, "not": np.invert, "neg": np.negative, "abs": np.abs, "min": np.fmin, "max": np.fmax,
         "sqrt": np.sqrt, "rcp": np.reciprocal, "rsqrt": lambda a: 1 / np.sqrt(a), "popc": np.bitwise_count,
         "copysign": lambda a, b: np.copysign(b, a)}  # fmt: skip
ROUND = {"rni": np.rint, "rzi": np.trunc, "rmi": np.floor, "rpi": np.ceil}


@functools.cache
def width(kind: str) -> int:
    return 1 if kind == "pred" else 32 if kind.endswith("x2") else int(re.sub(r"\D", "", kind))


def decode(bits: Bits, kind: str) -> np.ndarray:
    if kind == "pred":
        return bits != 0
    if kind == "bf16":
        return (bits.astype(np.uint32) << 16).view(np.float32)
    size = width(kind) // 8
    return bits.astype(f"u{size}").view({"s": "i", "f": "f"}.get(kind[0], "u") + str(size))


def encode(values: np.ndarray, kind: str) -> Bits:
    if kind == "pred":
        return values.astype(U64)
    if kind == "bf16":
        bits = values.astype(np.float32).view(np.uint32).astype(U64)
        return np.where(np.isnan(values), U64(0x7FFF), (bits + 0x7FFF + (bits >> 16 & 1)) >> 16)
    size = width(kind) // 8
    if kind[0] == "f":
        return values.astype(f"f{size}").view(f"u{size}").astype(U64)
    return values.astype(("i" if kind[0] == "s" else "u") + str(size)).astype(U64)  # signed values are extended


class Registers:
    """The threads of one program, in lockstep. An instruction that is not known raises; nothing is skipped."""

    def __init__(self, threads: int, constants: dict[str, int]) -> None:
        self.threads, self.thread = threads, np.arange(threads, dtype=U64)
        self.registers = {name: np.full(threads, value % 2**64, U64) for name, value in constants.items()}
        self.registers |= {"%tid.x": self.thread, "%laneid": self.thread % 32}
        self.mask: np.ndarray | None = None  # the threads for which the current instruction's guard holds

    def bits(self, operand: str) -> Bits:
        if operand not in self.registers:
            if operand[0] == "!":
                return (self.bits(operand[1:]) == 0).astype(U64)
            if not re.match(r"-?\d", operand):  # a register that was never written
                return np.full(self.threads, 2**64 - 1, U64)
            value = int(operand[2:], 16) if operand[:2] in ("0f", "0d") else int(operand.rstrip("U"), 0)
            self.registers[operand] = np.full(self.threads, value % 2**64, U64)
        return self.registers[operand]

    def read(self, operand: str, kind: str) -> np.ndarray:
        return decode(self.bits(operand), kind)

    def set(self, target: Any, bits: Bits) -> None:
        target = target[0] if isinstance(target, list) else target
        self.registers[target] = bits if self.mask is None else np.where(self.mask, bits, self.bits(target))

    def arithmetic(self, step: Instruction) -> None:
        kind, (target, *sources) = step.types[-1], step.operands
        if kind.endswith("x2"):
            halves = [self.compute(step, kind[:-2], [self.bits(s) >> shift for s in sources]) for shift in (0, 16)]
            self.set(target, halves[0] | halves[1] << 16)
        else:
            self.set(target, self.compute(step, kind, [self.bits(source) for source in sources]))

    def compute(self, step: Instruction, kind: str, raw: list[Bits]) -> Bits:
        name, a = step.name, [decode(bits, kind) for bits in raw]
        if name in ("shl", "shr"):
            amount = decode(raw[1], "u32")
            moved = (np.left_shift if name == "shl" else np.right_shift)(
                a[0], np.minimum(amount, width(kind) - 1).astype(a[0].dtype)
            )
            return encode(moved if kind[0] == "s" else np.where(amount < width(kind), moved, 0), kind)
        if name in ("mul", "mad") and ("wide" in step.flags or "hi" in step.flags):
            wide = kind[0] + str(2 * width(kind))
            big = object if width(kind) == 64 else decode(raw[0], wide).dtype
            product = a[0].astype(big) * a[1].astype(big)
            product, kind = (product, wide) if "wide" in step.flags else (product >> width(kind), kind)
            return encode(product + decode(raw[2], kind) if name == "mad" else product, kind)
        if name in ("mad", "fma"):
            return encode((a[0].astype(np.float64) if name == "fma" else a[0]) * a[1] + a[2], kind)
        if name in ("div", "rem"):
            if a[0].dtype.kind == "f":
                return encode(a[0] / a[1], kind)
            return encode(np.fmod(*a) if name == "rem" else (a[0] - np.fmod(*a)) // a[1], kind)
        if name not in PLAIN:
            raise NotImplementedError(".".join([name, *step.flags]))
        return encode(PLAIN[name](*a), kind)

    def do_mov(self, step: Instruction) -> None:
        (target, source), size = step.operands, width(step.types[0])
        if isinstance(source, list):
            part = size // len(source)
            self.set(
                target, np.sum([(self.bits(name) & U64(2**part - 1)) << i * part for i, name in enumerate(source)], 0)
            )
        elif isinstance(target, list):
            part, bits = size // len(target), self.bits(source)
            for i, name in enumerate(target):
                self.set(name, bits >> i * part & U64(2**part - 1))
        else:
            self.set(target, self.bits(source))

    do_cvta = do_mov

    def do_cvt(self, step: Instruction) -> None:
        (target, *sources), (to, of) = step.operands, step.types
        if {"rz", "rm", "rp", "sat", "relu"} & set(step.flags):
            raise NotImplementedError(".".join(step.flags))
        values = [ROUND.get(step.flags[0], np.asarray)(self.read(source, of)) for source in sources]
        if to.endswith("x2"):
            self.set(target, encode(values[0], to[:-2]) << 16 | encode(values[1], to[:-2]))
        else:
            self.set(target, encode(values[0], to))

    def do_setp(self, step: Instruction) -> None:
        test, (a, b) = step.flags[0], (self.read(operand, step.types[0]) for operand in step.operands[1:])
        unordered = (a != a) | (b != b)
        if test in ("nan", "num"):
            result = unordered if test == "nan" else ~unordered
        else:
            result = COMPARE[test[:2]](a, b) | unordered if test[2:] == "u" else COMPARE[test](a, b) & ~unordered
        self.set(step.operands[0], result.astype(U64))

    def do_selp(self, step: Instruction) -> None:
        a, b, choice = map(self.bits, step.operands[1:])
        self.set(step.operands[0], np.where(choice != 0, a, b))

    def do_bfe(self, step: Instruction) -> None:
        value, start, length = self.read(step.operands[1], step.types[0]), *map(self.bits, step.operands[2:])
        start, length = (start & 255).astype(np.int64), (length & 255).astype(np.int64)
        taken = value.astype(np.int64) >> start & (1 << length) - 1
        if step.types[0][0] == "s":
            taken -= (taken >> length - 1 & 1) << length
        self.set(step.operands[0], encode(taken, step.types[0]))

    def do_bfi(self, step: Instruction) -> None:
        part, base, start, length = map(self.bits, step.operands[1:])
        hole = (U64(1) << (length & 255)) - 1 << (start & 255)
        self.set(step.operands[0], base & ~hole | part << (start & 255) & hole)

    def pair(self, low: str, high: str) -> Bits:
        return self.bits(low) & 0xFFFFFFFF | self.bits(high) << 32

    def do_prmt(self, step: Instruction) -> None:
        if len(step.flags) > 1:
            raise NotImplementedError("prmt modes")
        both, selector, result = self.pair(*step.operands[1:3]), self.bits(step.operands[3]), 0 * self.thread
        for i in range(4):
            byte = both >> (selector >> 4 * i & 7) * 8 & 255
            result = result | np.where(selector >> 4 * i & 8, (byte >> 7) * 255, byte) << 8 * i
        self.set(step.operands[0], result)

    def do_shf(self, step: Instruction) -> None:
        both, amount = self.pair(*step.operands[1:3]), self.bits(step.operands[3]) & 0xFFFFFFFF
        amount = np.minimum(amount, 32) if "clamp" in step.flags else amount & 31
        self.set(step.operands[0], both << amount >> 32 if "l" in step.flags else both >> amount & 0xFFFFFFFF)

    def do_lop3(self, step: Instruction) -> None:
        (a, b, c), table = map(self.bits, step.operands[1:4]), int(step.operands[4], 0)
        terms = [(a if i & 4 else ~a) & (b if i & 2 else ~b) & (c if i & 1 else ~c) for i in range(8) if table >> i & 1]
        self.set(step.operands[0], np.bitwise_or.reduce(terms))

    def do_shfl(self, step: Instruction) -> None:
        target, source, other, limit, _ = step.operands
        if int(limit, 0) != 31 or step.flags[1] not in ("bfly", "idx"):
            raise NotImplementedError("this shuffle")
        lane = self.bits(other) & 31
        self.set(
            target, self.bits(source)[self.thread ^ lane if step.flags[1] == "bfly" else self.thread & ~U64(31) | lane]
        )

    def do_mma(self, step: Instruction) -> None:
        """Products are exact and the sum is rounded once; real tensor cores truncate."""
        if "m16n8k16" not in step.flags or step.types[0] != "f32":
            raise NotImplementedError(".".join(step.flags))
        targets, a, b, c = step.operands

        def tiles(
            names: list[str],
        ) -> np.ndarray:  # each register is an 8 × 8 tile: lane l holds two neighbours in row l / 4
            halves = np.stack([self.bits(name) for name in names]).astype(np.uint32).view(np.uint16)
            return decode(halves, step.types[1]).astype(np.float64).reshape(len(names), -1, 8, 8)

        a, b = tiles(a), tiles(b).swapaxes(2, 3)
        sums = [(a[half] @ b[0] + a[half + 2] @ b[1]).reshape(-1, 2) for half in (0, 1)]
        results = [encode(sums[i // 2][:, i % 2] + self.read(c[i], "f32"), "f32") for i in range(4)]
        for target, result in zip(targets, results, strict=True):
            self.set(target, result)
