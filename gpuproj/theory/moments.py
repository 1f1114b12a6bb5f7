"""The few numbers about a vector that every variance depends on."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

BLOCK_ELEMENTS = 1 << 19


@dataclass(frozen=True)
class Moments:
    """For each row of width ``d``: its mean, and the sums of powers of its deviations from that mean.

    Deviations keep the formulas from cancelling at large d.
    """

    d: int
    mean: Tensor
    second: Tensor
    third: Tensor
    fourth: Tensor

    @classmethod
    def of(cls, x: Tensor, dtype: torch.dtype = torch.float64) -> Self:
        """From dense rows or CSR, in bounded memory."""
        d = x.shape[1]
        if x.layout is torch.strided:
            blocks = [_of_dense(block.to(dtype)) for block in x.split(max(1, BLOCK_ELEMENTS // d))]
            return cls(d, *(torch.cat(parts) for parts in zip(*blocks, strict=True)))
        values, counts = x.values().to(dtype), x.crow_indices().diff().long()
        mean = torch.segment_reduce(values, "sum", lengths=counts) / d
        deviations = values - mean.repeat_interleave(counts)
        sums = (
            torch.segment_reduce(deviations**j, "sum", lengths=counts) + (d - counts) * (-mean) ** j for j in (2, 3, 4)
        )
        return cls(d, mean, *sums)

    @property
    def total(self) -> Tensor:
        return self.d * self.mean

    @property
    def squares(self) -> Tensor:
        return self.second + self.d * self.mean**2

    @property
    def cubes(self) -> Tensor:
        return self.third + 3 * self.mean * self.second + self.d * self.mean**3

    @property
    def fourth_powers(self) -> Tensor:
        return self.fourth + 4 * self.mean * self.third + 6 * self.mean**2 * self.second + self.d * self.mean**4


def _of_dense(x: Tensor) -> tuple[Tensor, ...]:
    mean = x.mean(1)
    deviations = x - mean[:, None]
    squares = deviations * deviations
    return mean, squares.sum(1), (squares * deviations).sum(1), (squares * squares).sum(1)
