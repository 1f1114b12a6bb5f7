"""Closed forms and bounds. Nothing here runs a kernel or reads a file."""

from gpuproj.theory.deviation import (
    mean_absolute_deviation,
    mean_absolute_deviation_limit,
    mean_absolute_deviation_min_k,
    mean_absolute_deviation_variance,
)
from gpuproj.theory.dimensions import min_dim, sparse_jl_min_sparsity
from gpuproj.theory.tails import estimated_epsilon, sparse_jl_epsilon, sparse_jl_epsilon_published
from gpuproj.theory.variances import uncentred_bias

__all__ = [
    "estimated_epsilon",
    "mean_absolute_deviation",
    "mean_absolute_deviation_limit",
    "mean_absolute_deviation_min_k",
    "mean_absolute_deviation_variance",
    "min_dim",
    "sparse_jl_epsilon",
    "sparse_jl_epsilon_published",
    "sparse_jl_min_sparsity",
    "uncentred_bias",
]
