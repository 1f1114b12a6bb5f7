"""What the experiments share."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from bench import data

PAPER_SETS = ("wordllama", "MNIST", "20 Newsgroups")
CLAIMS = ["claim", "our figure", "held?"]


def points(folder: Path, name: str, count: int) -> Tensor:
    """Distinct rows that are not zero, chosen at random."""
    x, _ = data.SETS[name](folder)
    random = np.random.default_rng(0)
    rows = np.unique(data.dense_rows(x, random.choice(x.shape[0], count + 50, replace=False)), axis=0)
    return torch.from_numpy(random.permutation(rows[rows.any(1)])[:count])


def claim(text: str, outcomes: Mapping[str, tuple[str, bool]]) -> list[str]:
    """A row of a claims table, from each data set's figure and whether the claim held there."""
    failed = [name for name, (_, held) in outcomes.items() if not held]
    verdict = "yes" if not failed else "no" if len(failed) == len(outcomes) else f"not on {', '.join(failed)}"
    return [text, "; ".join(f"{name}: {figure}" if name else figure for name, (figure, _) in outcomes.items()), verdict]
