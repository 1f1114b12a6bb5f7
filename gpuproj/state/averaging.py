"""Recognises integer buffers that were averaged with themselves, as EMA and SWA do with ``use_buffers``.

``a * decay + a * (1 - decay)`` is computed in fp32 and truncated. So a small value stays or moves towards zero, a
large one becomes some fp32 number nearby, and the drift stops once the pull of the true value outweighs a rounding.
"""

from collections.abc import Mapping

import numpy as np
from torch import Tensor

EXACT = 2**23  # below this, fp32 has fractions for truncation to drop
DRIFT, WIDE_DRIFT = 64, 4  # a value moves by at most one part in this many: the first holds up to a decay of 0.99999


def is_averaged(found: Mapping[str, Tensor], true: Mapping[str, Tensor]) -> bool:
    """Whether ``found`` is ``true`` but for such rounding. Both are on the CPU, and have a ``spec``."""
    if any((tensor.dtype, tensor.shape) != (true[name].dtype, true[name].shape) for name, tensor in found.items()):
        return False
    spec = true["spec"].numpy()
    # Doubling commutes with rounding, so a byte of the spec that stayed vouches for its multiples by powers of two.
    witnesses = _odd_part(spec[spec == found["spec"].numpy()].astype(np.int64))
    drift = DRIFT if len(witnesses) == len(spec) else WIDE_DRIFT
    return all(_is_rounded(tensor.numpy(), true[name].numpy(), witnesses, drift) for name, tensor in found.items())


def _odd_part(values: np.ndarray) -> np.ndarray:
    values = np.abs(values)
    return values // np.maximum(values & -values, 1)


def _is_rounded(found: np.ndarray, true: np.ndarray, witnesses: np.ndarray, drift: int) -> bool:
    changed = found != true
    new, old = found[changed].astype(np.int64), true[changed].astype(np.int64)
    size, inwards = np.abs(old), (old.astype(float) - new) * np.sign(old)
    small = (inwards > 0) & (inwards <= 1 + size / drift) & ~np.isin(_odd_part(old), witnesses)
    overflowed = (size >= 2**63 - 2**48) & (np.abs(new.astype(float)) >= EXACT)
    in_floats = (new.astype(np.float32) == new.astype(float)) | (inwards == 1) | (size > 2**53) & (new % 2**8 == 0)
    large = in_floats & ((np.abs(inwards) <= size / WIDE_DRIFT) | overflowed)
    return bool(np.where(size < EXACT, small, large).all())
