"""The text of a PTX kernel, as a list of instructions."""

import functools
import re
from dataclasses import dataclass, field
from typing import Any, Self

TYPE = re.compile(r"pred|[bsuf](8|16|32|64)|bf16|b?f16x2")


@dataclass
class Instruction:
    guard: str | None
    name: str
    flags: list[str]
    types: list[str]
    operands: list[Any]
    """Registers, numbers and addresses as text. A vector of registers is a list."""


@dataclass
class Kernel:
    parameters: list[str]
    code: list[Instruction] = field(default_factory=list)
    labels: dict[str, int] = field(default_factory=dict)
    lines: dict[int, int] = field(default_factory=dict)
    """The instruction that ends on each line of the text."""

    @classmethod
    def parse(cls, text: str) -> Self:
        text = re.sub(r"//.*|^[ \t]*\.(loc|file|pragma)\b.*", "", text.split(".section")[0], flags=re.M)
        start = text.index("{", text.index(".entry"))
        kernel, line = cls(re.findall(r"\.param[^,]*?(\w+_param_\d+)", text[:start])), 1 + text.count("\n", 0, start)
        for statement in text[start:].split(";"):
            line += statement.count("\n")
            statement = statement.lstrip("{} \t\n")
            while label := re.match(r"([$\w]+):\s[\s{}]*", statement):
                kernel.labels[label[1]], statement = len(kernel.code), statement[label.end() :]
            if found := re.match(r"(?:@(!?\S+)\s+)?([a-z][\w.:]*)\s*(.*)", statement, re.S):
                name, *flags = found[2].replace("::cta", "").split(".")
                operands = re.findall(r"\{[^}]*\}|\[[^\]]*\]|[^,\s]+", found[3])
                operands = [re.findall(r"[^,{}\s]+", item) if item[0] == "{" else item for item in operands]
                kernel.lines[line] = len(kernel.code)
                kernel.code.append(Instruction(found[1], name, flags, list(filter(TYPE.fullmatch, flags)), operands))
        return kernel

    @functools.cached_property
    def steering(self) -> list[bool]:
        """For each instruction, whether an address, a guard or a branch can depend on its result."""
        names = re.compile(r"[%\w]+").findall
        flows, wanted = [], set()
        for step in self.code:
            addresses = [item for item in step.operands if item[0] == "["]
            wanted.update(names(str([step.guard, addresses, step.operands[3:] if step.name == "cp" else ""])))
            memory = {"<shared>"} if "shared" in step.flags else set()
            read = set(names(str(step.operands[1:])))
            stores = step.name in ("st", "stmatrix", "cp")
            flows.append((memory, read) if stores else (set(names(str(step.operands[:1]))), memory | read))
        known = 0
        while known < (known := len(wanted)):
            for written, read in reversed(flows):
                if not wanted.isdisjoint(written):
                    wanted |= read
        return [not wanted.isdisjoint(written) for written, _ in flows]
