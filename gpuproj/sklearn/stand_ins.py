"""scikit-learn's two random projections, with our matrices and kernels. All else is inherited from them."""

from typing import Any, Self

import numpy as np
import scipy.sparse
import sklearn
import torch
from sklearn import random_projection
from sklearn.utils.validation import check_is_fitted, validate_data

from gpuproj.io.arrays import as_tensor, checked
from gpuproj.projections import Projection, make
from gpuproj.sklearn.layered import HasLayer, seed_from
from gpuproj_kernels.layouts import Discrete


def _layer(m: int, d: int, random_state: Any, density: Any = None) -> Projection:
    if density == "auto":
        density = max(1, d) ** -0.5
    method, params = ("gaussian", {}) if density is None else ("ternary", {"density": density})
    return make(method, d, m, seed=seed_from(random_state), device="cpu", **params)


def _components(layer: Projection) -> Any:
    """CSR if the matrix has zeros."""
    matrix, m = layer.structure, layer.out_features
    if not isinstance(matrix, Discrete):
        return layer.to_dense(torch.float64).numpy()
    size = np.sqrt(1 / layer.params["density"]) / np.sqrt(m)
    if matrix.shift:
        return size * layer.to_dense().sign().double().numpy()
    rows, columns, signs = matrix.entries()
    arrays = sklearn.get_config().get("sparse_interface") == "sparray"
    kind = scipy.sparse.csr_array if arrays else scipy.sparse.csr_matrix
    return kind((size * signs, (rows, columns)), shape=(m, layer.in_features))


def _gaussian_random_matrix(n_components: int, n_features: int, random_state: Any = None) -> Any:
    return _components(_layer(n_components, n_features, random_state))


def _sparse_random_matrix(n_components: int, n_features: int, density: Any = "auto", random_state: Any = None) -> Any:
    return _components(_layer(n_components, n_features, random_state, density))


class _OnKernels(HasLayer):
    components_: Any
    random_state: Any

    def _make_random_matrix(self, n_components: int, n_features: int) -> Any:
        self.layer_ = _layer(n_components, n_features, self.random_state, getattr(self, "density", None))
        if self.layer_.params:
            self.density_ = self.layer_.params["density"]
        return _components(self.layer_)

    def fit(self, X: Any, y: Any = None) -> Self:
        """Draw the matrix. Only the shape and dtype of X are used."""
        super().fit(checked(X), y)  # type: ignore[misc]
        self._n_features_out = self.components_.shape[0]
        return self

    def _project(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse="csr", reset=False, dtype=[np.float64, np.float32])
        return self.layer_(as_tensor(X.astype(np.result_type(X.dtype, self.components_.dtype), copy=False))).numpy()


class GaussianRandomProjection(_OnKernels, random_projection.GaussianRandomProjection):
    """As scikit-learn's. An integer ``random_state`` gives the matrix of ``gpuproj.make("gaussian", ...)``.

    >>> GaussianRandomProjection(16, random_state=0).fit_transform(np.ones((5, 100))).shape
    (5, 16)
    """

    def transform(self, X: Any) -> np.ndarray:
        """``X @ components_.T``."""
        return self._project(checked(X))


class SparseRandomProjection(_OnKernels, random_projection.SparseRandomProjection):
    """As scikit-learn's. An integer ``random_state`` gives the matrix of ``gpuproj.make("ternary", ...)``."""

    def transform(self, X: Any) -> Any:
        """``X @ components_.T``. A sparse result is left to SciPy, which never holds it dense."""
        if scipy.sparse.issparse(checked(X)) and not self.dense_output:
            return super().transform(X)
        return self._project(X)
