"""The projection families, and the registry that names them."""

import inspect
import math
from collections.abc import Callable
from typing import Any

from gpuproj.checks import arguments
from gpuproj.projections.base import Projection
from gpuproj.projections.bernoulli import BernoulliProjection
from gpuproj.projections.fixed import FixedSparsityProjection
from gpuproj.projections.gaussian import GaussianProjection
from gpuproj.projections.gradient_sketch import GradientSketch
from gpuproj.projections.ksparse import KSparseProjection
from gpuproj.projections.phd import PHDProjection
from gpuproj.projections.rotation import RotationProjection
from gpuproj.projections.seeded import Device, DType
from gpuproj.projections.sparse_jl import SparseJLProjection
from gpuproj.projections.ternary import TernaryProjection

__all__ = ["DEFAULT_METHOD", "METHODS", "GradientSketch", "Projection", "make"]

FAMILIES: dict[str, Callable[..., Projection]] = {
    family.method: family
    for family in (
        RotationProjection,
        PHDProjection,
        KSparseProjection,
        FixedSparsityProjection,
        BernoulliProjection,
        SparseJLProjection,
        TernaryProjection,
        GaussianProjection,
    )
}
TERNARY_DENSITIES: dict[str, Callable[[int], float]] = {
    "achlioptas": lambda d: 1 / 3,
    "very_sparse": lambda d: 1 / math.sqrt(d),
    "rademacher": lambda d: 1.0,
}
METHODS = (*FAMILIES, *TERNARY_DENSITIES)
DEFAULT_METHOD = "rotation"  # of the command line and the scikit-learn estimator


def parameters(method: str) -> list[str]:
    """The names of a method's own parameters."""
    if method not in METHODS:
        raise ValueError(f"unknown method {method!r}; choose from {', '.join(METHODS)}")
    names = inspect.signature(FAMILIES[method]).parameters if method in FAMILIES else ()
    return [name for name in names if name not in ("in_features", "out_features", "seed", "device", "dtype")]


def make(
    method: str,
    in_features: int,
    out_features: int,
    *,
    seed: int | None = None,
    device: Device = None,
    dtype: DType = None,
    **params: Any,
) -> Projection:
    """The projection called ``method``, from ``in_features`` to ``out_features``.

    >>> make("ksparse", 768, 128, k=16, seed=0)
    KSparseProjection(in_features=768, out_features=128, k=16, seed=0)
    """
    known = parameters(method)
    for name in params:
        if name not in known:
            raise TypeError(f"{method} has no parameter {name!r}; it takes {', '.join(known) or 'none'}")
    if method in TERNARY_DENSITIES:
        method, params = (
            "ternary",
            {"density": TERNARY_DENSITIES[method](arguments.integer("in_features", in_features))},
        )
    return FAMILIES[method](in_features, out_features, seed=seed, device=device, dtype=dtype, **params)
