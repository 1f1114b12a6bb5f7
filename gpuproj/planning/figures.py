"""Numbers that say how they are known."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Figure:
    """``measured`` was observed on the sample, ``estimated`` comes from a model, ``proven`` from a theorem."""

    value: float
    basis: Literal["measured", "estimated", "proven"]

    def __float__(self) -> float:
        return float(self.value)

    def __str__(self) -> str:
        whole = isinstance(self.value, int) or 1e3 <= self.value < 1e12
        return f"{self.value:{',.0f' if whole else '.3g'}} ({self.basis})"
