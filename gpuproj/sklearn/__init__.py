"""scikit-learn transformers: ``RandomProjection`` for any method, and stand-ins for scikit-learn's own two."""

from gpuproj.checks import arguments

arguments.extra("sklearn", "sklearn")

from sklearn.random_projection import johnson_lindenstrauss_min_dim  # noqa: E402

from gpuproj.sklearn.any_method import RandomProjection  # noqa: E402
from gpuproj.sklearn.stand_ins import (  # noqa: E402, F401  # the last two, as scikit-learn's tests import them
    GaussianRandomProjection,
    SparseRandomProjection,
    _gaussian_random_matrix,
    _sparse_random_matrix,
)

__all__ = ["GaussianRandomProjection", "RandomProjection", "SparseRandomProjection", "johnson_lindenstrauss_min_dim"]
