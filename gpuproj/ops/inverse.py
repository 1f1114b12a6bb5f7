"""The least-norm least-squares solution, from products with the matrix and its transpose alone. All in fp64."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from gpuproj.checks.sparse import check_tensor
from gpuproj.dispatch import routes
from gpuproj.dispatch.backends import Choice
from gpuproj.ops.autograd import LinearMap
from gpuproj.state.binding import lookup
from gpuproj_kernels import forks
from gpuproj_kernels.reference.blocks import without_autocast
from gpuproj_kernels.structures import Product

ALWAYS_GRAM = 1024  # up to this many rows or columns, an eigendecomposition takes a fraction of a second
LARGEST_GRAM = 8192  # 512 MB
ITERATIONS_BEFORE_GRAM = 500
BLOCK_ELEMENTS = 1 << 22
TOLERANCE = {torch.float64: 1e-14}
DEFAULT_TOLERANCE = 1e-10


def inverse(y: Tensor, recipe: str, buffers: list[Tensor]) -> Tensor:
    if y.layout is not torch.strided:
        check_tensor(y)
    y = y.to_dense()
    return _Inverse(recipe)(routes.of(y), y, False, *buffers)


class _Inverse(LinearMap):
    def __init__(self, recipe: str) -> None:
        self.recipe = recipe

    def kernel(self, y: Tensor, adjoint: bool, *buffers: Tensor) -> Tensor:
        return _multiply(self.recipe, getattr(self, "choice", Choice()), y, adjoint, *buffers)

    op = standard = kernel  # type: ignore[assignment]


@forks.safe
def _multiply(recipe: str, choice: Choice, y: Tensor, adjoint: bool, *buffers: Tensor) -> Tensor:
    """``y @ pinv(A).T``. The transpose of a pseudo-inverse is the pseudo-inverse of the transpose."""
    if y.numel() and (routes.traced() or not routes.in_memory(y.detach())):
        raise TypeError("inverse iterates until it converges, so it cannot be traced or exported; call it eagerly")
    operator = lookup(recipe, buffers)
    forward = functools.partial(operator.multiply, adjoint=adjoint, choice=choice)
    transpose = functools.partial(operator.multiply, adjoint=not adjoint, choice=choice)
    m, d = y.shape[-1], operator.matrix.outputs if adjoint else operator.matrix.inputs
    rows, side, step = y.detach().reshape(-1, m), min(m, d), max(1, BLOCK_ELEMENTS // max(m, d))
    by_gram = functools.cache(lambda: _gram_solver(forward, transpose, m, d, y.device))
    # The Gram matrix costs `side` products; iterating costs some tens for each row.
    iterate = side > LARGEST_GRAM or (side > ALWAYS_GRAM and len(rows) * 32 < side)
    limit = ITERATIONS_BEFORE_GRAM if side <= LARGEST_GRAM else 20 * side
    x = y.new_empty(*y.shape[:-1], d)
    with without_autocast(y.device):
        for source, target in zip(rows.split(step), x.view(-1, d).split(step), strict=True):
            solution = None
            if iterate:
                tolerance = TOLERANCE.get(y.dtype, DEFAULT_TOLERANCE)
                solution = _conjugate_gradients(forward, transpose, source.double(), tolerance, limit)
                iterate = solution is not None
            if solution is None and side > LARGEST_GRAM:
                raise ValueError(f"inverse did not converge in {limit} steps: a {m} × {d} matrix is too near square")
            target.copy_(by_gram()(source.double()) if solution is None else solution)
    return x


def _gram_solver(
    forward: Product, transpose: Product, m: int, d: int, device: torch.device
) -> Callable[[Tensor], Tensor]:
    first, second = (transpose, forward) if m <= d else (forward, transpose)
    gram = torch.eye(min(m, d), dtype=torch.float64, device=device)
    for block in gram.split(max(1, BLOCK_ELEMENTS // max(m, d))):
        block.copy_(second(first(block)))
    values, vectors = torch.linalg.eigh(gram)
    kept = values > values[-1] * 16 * len(values) ** 0.5 * torch.finfo(torch.float64).eps
    factor = vectors[:, kept] / values[kept].sqrt()

    def solve(y: Tensor) -> Tensor:
        return transpose(y @ factor @ factor.T) if m <= d else transpose(y) @ factor @ factor.T

    def refined(y: Tensor) -> Tensor:
        """A Gram matrix squares the condition number; solving again for the residual wins the digits back."""
        x = solve(y)
        return x + solve(y - forward(x))

    return refined


def _conjugate_gradients(
    forward: Product, transpose: Product, y: Tensor, tolerance: float, limit: int
) -> Tensor | None:
    """CGLS from zero, which stays in the row space. A row stops once it is solved or its residual is orthogonal."""

    def square(rows: Tensor) -> Tensor:
        return torch.linalg.vector_norm(rows, dim=1, keepdim=True).square()

    size = y.abs().amax(1, keepdim=True).clamp(min=torch.finfo(y.dtype).tiny)
    residual = y / size
    gradient = direction = transpose(residual)
    x, slope, goal = torch.zeros_like(gradient), square(gradient), tolerance**2 * square(residual)
    norm, active = torch.zeros_like(slope), slope > 0
    for _ in range(limit):
        if not active.any():
            return x * size  # a row with NaN or infinity never starts, and comes out as NaN
        image = forward(direction)
        norm = torch.maximum(norm, square(image) / square(direction))
        step = torch.where(active, slope / square(image), 0)
        x.addcmul_(step, direction)
        residual.addcmul_(step, image, value=-1)
        gradient = transpose(residual)
        slope, previous = square(gradient), slope
        active &= (square(residual) > goal) & (slope > tolerance**2 * norm * square(residual))
        direction = torch.where(active, gradient + slope / previous * direction, 0)
    return None
