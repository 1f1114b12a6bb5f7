"""What the transformers share."""

import numbers
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from gpuproj.checks import arguments
from gpuproj.projections import FAMILIES, Projection, make


def seed_from(random_state: Any) -> int:
    """An integer is the seed itself."""
    if isinstance(random_state, numbers.Integral):
        return int(random_state)
    return int(check_random_state(random_state).randint(arguments.MAX_SEED, dtype=np.int64))


class HasLayer:
    """Pickles ``layer_`` as its arguments. A pickled tensor holds its address, so joblib sees no two as equal."""

    layer_: Projection

    def __getstate__(self) -> dict[str, Any]:
        state: Any = super().__getstate__()
        layer = state.get("layer_")
        if type(layer) not in FAMILIES.values() or layer.seed is None:
            return state
        options = {"seed": layer.seed, "device": str(layer.device), **layer.params}
        return state | {"layer_": (layer.method, layer.in_features, layer.out_features, options)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if isinstance(state.get("layer_"), tuple):
            method, d, m, options = state["layer_"]
            state = state | {"layer_": make(method, d, m, **options)}
        super().__setstate__(state)  # type: ignore[misc]
