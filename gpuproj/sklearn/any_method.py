"""A scikit-learn transformer over any gpuproj method."""

import warnings
from typing import Any, Self

import numpy as np
import torch
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import check_array
from sklearn.utils.validation import check_is_fitted, validate_data

from gpuproj import theory
from gpuproj.checks import arguments
from gpuproj.io.arrays import as_tensor, checked
from gpuproj.projections import DEFAULT_METHOD, make
from gpuproj.sklearn.layered import HasLayer, seed_from

_INPUT = {"accept_sparse": "csr", "dtype": [np.float64, np.float32, np.float16]}


class RandomProjection(HasLayer, ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Reduce the number of features by a random projection.

    Parameters
    ----------
    n_components : int or "auto"
        The output width. ``"auto"`` takes the least width at which a Gaussian projection keeps all squared
        distances among the fitted rows within ``1 ± eps``, with probability ``1 - delta``.
    method : str
        Any of ``gpuproj.METHODS``. For very wide sparse input prefer ``"sparse_jl"``.
    eps, delta : float
        Used only by ``"auto"``.
    random_state : int, RandomState or None
        An integer is the layer's seed, so it gives the same matrix as ``gpuproj.make``.
    k, c, p, s, density, center
        The method's own parameters; None takes its default.
    device : str
        Where to compute. Results are NumPy arrays.

    Attributes
    ----------
    layer_ : gpuproj.Projection
    n_components_ : int
    components_ : ndarray of shape (n_components_, n_features_in_)
        Built each time that it is read.

    Examples
    --------
    >>> RandomProjection(16, random_state=0).fit_transform(np.ones((5, 100))).shape
    (5, 16)
    """

    def __init__(
        self,
        n_components: int | str = "auto",
        *,
        method: str = DEFAULT_METHOD,
        eps: float = 0.1,
        delta: float = 0.05,
        random_state: Any = None,
        k: int | None = None,
        c: int | None = None,
        p: float | None = None,
        s: int | None = None,
        density: float | None = None,
        center: bool | None = None,
        device: str = "cpu",
    ) -> None:
        self.n_components = n_components
        self.method = method
        self.eps = eps
        self.delta = delta
        self.random_state = random_state
        self.k = k
        self.c = c
        self.p = p
        self.s = s
        self.density = density
        self.center = center
        self.device = device

    def fit(self, X: Any, y: Any = None) -> Self:
        """Draw the matrix. Only the shape of X is used."""
        n, d = validate_data(self, checked(X), **_INPUT).shape
        m = (
            self._auto_width(n, d)
            if self.n_components == "auto"
            else arguments.integer("n_components", self.n_components)
        )
        seed = seed_from(self.random_state)
        given = {name: getattr(self, name) for name in ("k", "c", "p", "s", "density", "center")}
        params = {name: value for name, value in given.items() if value is not None}
        try:
            self.layer_ = make(self.method, d, m, seed=seed, device=self.device, **params)
        except ValueError as error:
            raise ValueError(f"cannot project n_features={d} to n_components={m}: {error}") from None
        self.n_components_ = self._n_features_out = m
        return self

    def _auto_width(self, n: int, d: int) -> int:
        def width(eps: float) -> int:
            return theory.min_dim(max(n, 2), eps, self.delta)

        m = width(self.eps)
        if m <= d:
            return m
        classic = theory.min_dim(max(n, 2), self.eps, self.delta, "dasgupta_gupta", published=True)
        problem = (
            f"keeping all distances among {n} samples within eps={self.eps} needs {m} components "
            f"(the classic bound asks for {classic}), more than the {d} features"
        )
        eps = next((percent / 100 for percent in range(1, 100) if width(percent / 100) < d), None)
        if eps is None:
            warnings.warn(f"{problem}, and no eps below 1 would reduce them, so all are kept", stacklevel=3)
            return d
        advice = "set n_components yourself, or let gpuproj.plan(X, eps=...) find the width that keeps most pairs"
        raise ValueError(f"{problem}. eps={eps} gives {width(eps)} components; or {advice}")

    def transform(self, X: Any) -> np.ndarray:
        """``X @ components_.T``, as a dense array."""
        check_is_fitted(self)
        rows = as_tensor(validate_data(self, checked(X), reset=False, **_INPUT))
        return self.layer_(rows.to(self.layer_.device)).cpu().numpy()

    def inverse_transform(self, X: Any) -> np.ndarray:
        """The shortest rows whose projections are nearest to X."""
        check_is_fitted(self)
        return self.layer_.inverse(as_tensor(check_array(checked(X), **_INPUT)).to(self.layer_.device)).cpu().numpy()

    @property
    def components_(self) -> np.ndarray:
        check_is_fitted(self)
        return self.layer_.to_dense(torch.float64).cpu().numpy()

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32", "float16"]
        return tags
