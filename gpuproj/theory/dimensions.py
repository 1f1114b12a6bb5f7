"""Output widths that are proven to keep every pairwise distance."""

import bisect
import inspect
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

from gpuproj.checks import arguments
from gpuproj.theory.tails import MAX_DIM, chi_square_tail, sparse_jl_epsilon


class Goal(NamedTuple):
    eps: float
    pair_delta: float
    """The failure probability left for each pair."""
    d: int | None

    @property
    def log_term(self) -> float:
        return math.log(2 / self.pair_delta)

    def width(self, method: str) -> int:
        if self.d is None:
            raise TypeError(f"the bound for {method} depends on the input width: pass d")
        return self.d


def least(holds: Callable[[int], bool], low: int, high: int) -> int | None:
    """The least integer in [low, high] for which ``holds``, given that it then holds for larger ones."""
    found = low + bisect.bisect_left(range(low, high + 1), True, key=holds)
    return found if found <= high else None


def _gaussian(goal: Goal) -> int | None:
    return least(lambda m: chi_square_tail(2 / m, goal.eps) <= goal.pair_delta, 1, min(_dasgupta_gupta(goal), MAX_DIM))


def _dasgupta_gupta(goal: Goal) -> int:
    return math.ceil(2 * goal.log_term / (goal.eps**2 / 2 - goal.eps**3 / 3))


def _ternary(goal: Goal, density: float = 1 / 3) -> int:
    arguments.number("density (no bound is proven below 1/3)", density, 1 / 3, 1, "[]")
    return _dasgupta_gupta(goal)


def _bernoulli(goal: Goal, p: float = 0.5) -> int:
    """Li and Zhang's Theorem 4."""
    p = arguments.number("p (for Li and Zhang's Theorem 4)", p, 0, 0.5, "(]")
    limit = f"Li and Zhang's Theorem 4 needs eps <= 8 / (d p), so it holds only for d <= {8 / (goal.eps * p):g}"
    if goal.d is None:
        warnings.warn(limit, stacklevel=3)
    elif goal.eps > 8 / (goal.d * p):
        raise ValueError(f"{limit}, got d={goal.d}; at p=0.5 the matrix is 'rademacher', whose bound has no such limit")
    return math.ceil(8 * (1 - p) * goal.log_term / (goal.eps * p) ** 2)


def _fixed(goal: Goal, c: int) -> int:
    """Li and Zhang's Theorem 6."""
    d = goal.width("fixed")
    p = arguments.integer("c", c, 5, d // 2, "Li and Zhang's Theorem 6 needs 5 <= c <= d/2") / d
    if goal.eps > 20 / c:
        raise ValueError(f"Li and Zhang's Theorem 6 needs eps <= 20 / c = {20 / c:g}, got {goal.eps}; lower c or eps")
    return math.ceil(20 * goal.log_term / (goal.eps**2 * p * (1 - p) ** 2))


def _phd(goal: Goal) -> int:
    """Hoeffding's inequality flattens HDx and Bernstein's covers the sampling; each spends half of delta."""
    padded, t = 1 << (goal.width("phd") - 1).bit_length(), 4 / goal.pair_delta
    return min(padded, math.ceil((4 + 4 * goal.eps / 3) * math.log(t * padded) * math.log(t) / goal.eps**2))


def _sparse_jl(goal: Goal, s: int = 8, v: float = 1.0) -> int | None:
    return least(lambda m: sparse_jl_epsilon(m, s, v, goal.pair_delta) <= goal.eps, arguments.integer("s", s), MAX_DIM)


_BOUNDS: dict[str, Callable[..., int | None]] = {
    "gaussian": _gaussian,
    "dasgupta_gupta": _dasgupta_gupta,
    "achlioptas": _dasgupta_gupta,
    "rademacher": _dasgupta_gupta,
    "ternary": _ternary,
    "bernoulli": _bernoulli,
    "fixed": _fixed,
    "phd": _phd,
    "sparse_jl": _sparse_jl,
}


def _goal(n: int, eps: float, delta: float, d: int | None = None, published: bool = False) -> Goal:
    n, delta = arguments.integer("n", n, 2, MAX_DIM), arguments.number("delta", delta)
    pair_delta = 2 / n**2 if published else 2 * delta / (n * (n - 1))
    return Goal(arguments.number("eps", eps), pair_delta, None if d is None else arguments.integer("d", d, 1, MAX_DIM))


def min_dim(
    n: int,
    eps: float,
    delta: float,
    method: str = "gaussian",
    *,
    d: int | None = None,
    published: bool = False,
    **params: Any,
) -> int:
    """An m for which, with probability 1 - delta, all squared distances among n points stay within 1 ± eps.

    ``method`` is ``gaussian`` (the least such m), ``dasgupta_gupta``, ``achlioptas``, ``rademacher``, ``ternary``
    (``density``), ``bernoulli`` (``p``, ``d``), ``fixed`` (``c``, ``d``), ``phd`` (``d``) or ``sparse_jl`` (``s``, and
    ``v``, the largest dispersion of a difference). Given the input width ``d``, it warns if m is no smaller.
    ``published=True`` ignores delta and gives the papers' forms, which promise success with probability only 1/n.

    >>> min_dim(1000, 0.2, 0.05), min_dim(1000, 0.2, 0.05, "dasgupta_gupta")
    (1524, 1940)
    """
    if method not in _BOUNDS:
        raise ValueError(f"no bound is proven for {method!r}; choose from {', '.join(_BOUNDS)}, or use gpuproj.plan")
    goal = _goal(n, eps, delta, params.pop("in_features", d), published)
    try:
        inspect.signature(_BOUNDS[method]).bind(goal, **params)
    except TypeError as error:
        raise TypeError(f"the bound for {method} cannot take these parameters: {error}") from None
    m = _BOUNDS[method](goal, **params)
    if m is None:
        raise ValueError(f"no m up to 2**53 is proven for {method} here; allow a larger eps or delta, or a larger s")
    if goal.d is not None and m >= goal.d:
        advice = "gpuproj.plan finds the m that your data needs for most pairs"
        warnings.warn(f"the bound asks for m={m}, which does not reduce d={goal.d}; {advice}", stacklevel=2)
    return m


def sparse_jl_min_sparsity(n: int, eps: float, delta: float, m: int, v: float = 1.0) -> int:
    """The least s for which sparse JL with m outputs is proven to do what ``min_dim`` describes.

    >>> sparse_jl_min_sparsity(1000, 0.2, 0.05, m=4096, v=0.1)
    2
    """
    goal, m = _goal(n, eps, delta), arguments.integer("m", m, 1, MAX_DIM)
    s = least(lambda s: sparse_jl_epsilon(m, s, v, goal.pair_delta) <= goal.eps, 1, m)
    if s is None:
        best = sparse_jl_epsilon(m, m, v, goal.pair_delta)
        raise ValueError(f"no s is enough at m={m}: even s=m proves only eps={best:.3g}, not {eps}; raise m")
    return s
