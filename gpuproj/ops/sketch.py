"""Feeds tensors of any shape, stride and sharding to the sketch kernels, as runs of consecutive positions."""

import functools
import math
import sys
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gpuproj.dispatch import backends
from gpuproj.ops import autograd
from gpuproj_kernels.reference.blocks import sum_dtype
from gpuproj_kernels.reference.sketch import transposed
from gpuproj_kernels.structures import Piece, Sketch

COPIED_ELEMENTS = 1 << 20  # the most that is copied at once from a tensor that is not contiguous
SHORT_CHUNKS = 32  # a piece with fewer chunks than this in a band shares a launch with others


class Block(NamedTuple):
    """The block of a ``(batch, *shape)`` tensor that this process holds, and where it starts."""

    local: Tensor
    origin: Sequence[int]
    shape: Sequence[int]
    weight: float = 1.0


def sketch_all(tensors: Sequence[tuple[Sketch, Tensor]]) -> Tensor:
    """The sum of the tensors' sketches, in fp64. DTensors are sketched where they lie and summed over ranks."""
    sharded, whole = ([pair for pair in tensors if _is_sharded(pair[1]) == wanted] for wanted in (True, False))
    parts = [_sum_sharded(sharded)] if sharded else []
    if whole:
        sketches, values = zip(*whole, strict=True)
        parts.append((_Sketched.apply if any(map(autograd.differentiated, values)) else _sum_whole)(sketches, *values))
    return sum(parts[1:], parts[0])


def _zeros(sketch: Sketch, like: Tensor) -> Tensor:
    return torch.zeros(len(like), sketch.outputs, dtype=sum_dtype(like.device), device=like.device)


def _sum_whole(sketches: Sequence[Sketch], *tensors: Tensor) -> Tensor:
    pieces: dict[torch.dtype, list[Piece]] = {}
    total, choice = _zeros(sketches[0], tensors[0]), backends.current()
    short = SHORT_CHUNKS * sketches[0].outputs // sketches[0].bands
    for sketch, tensor in zip(sketches, tensors, strict=True):
        if 0 < tensor.numel() <= short * total.shape[0] and tensor.is_contiguous() and autograd.is_plain(tensor):
            pieces.setdefault(tensor.dtype, []).append(Piece(sketch, tensor.view(total.shape[0], -1), 0))
        else:
            _add_block(sketch, Block(tensor, [0] * tensor.dim(), tensor.shape), total)

    def attempt(group: list[Piece], route: backends.Choice) -> Tensor:
        backends.module(route.backend).add_sketches(group, part := torch.zeros_like(total))
        return part

    for group in pieces.values():
        total += backends.run(choice, total.device, functools.partial(attempt, group))
    return total


class _Sketched(torch.autograd.Function):
    """Gradients that require grad, or are inside ``vmap``, take the same kernels. The backward pass is plain torch."""

    @staticmethod
    def forward(sketches: Sequence[Sketch], *tensors: Tensor) -> Tensor:
        return _sum_whole(sketches, *(tensor.detach() for tensor in tensors))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.sketches, ctx.forms = inputs[0], [(tensor.shape, tensor.dtype) for tensor in inputs[1:]]

    @staticmethod
    def backward(ctx: Any, y: Tensor) -> tuple[Tensor | None, ...]:
        return None, *(
            transposed(sketch, y, math.prod(shape[1:])).reshape(shape).to(dtype) if needed else None
            for sketch, (shape, dtype), needed in zip(ctx.sketches, ctx.forms, ctx.needs_input_grad[1:], strict=True)
        )

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor) -> Tensor:
        return _Sketched.apply(ctx.sketches, *tangents)

    @staticmethod
    def vmap(info: Any, axes: tuple[Any, ...], sketches: Sequence[Sketch], *tensors: Tensor) -> tuple[Tensor, int]:
        pairs = zip(tensors, axes[1:], strict=True)
        stacked = [t.expand(info.batch_size, *t.shape) if axis is None else t.movedim(axis, 0) for t, axis in pairs]
        return _Sketched.apply(sketches, *(t.flatten(0, 1) for t in stacked)).unflatten(0, stacked[0].shape[:2]), 0


def _is_sharded(tensor: Tensor) -> bool:
    module = sys.modules.get("torch.distributed.tensor")  # slow to import, and loaded already if it is in use
    return module is not None and isinstance(tensor, module.DTensor)


def _sum_sharded(tensors: Sequence[tuple[Sketch, Any]]) -> Tensor:
    total, mesh = _zeros(*tensors[0]), tensors[0][1].device_mesh
    if any(tensor.device_mesh != mesh for _, tensor in tensors):
        raise ValueError("the gradients lie on different device meshes; sketch each mesh's share and add the results")
    axes = [
        axis for axis in range(mesh.ndim) if not all(tensor.placements[axis].is_replicate() for _, tensor in tensors)
    ]
    for sketch, tensor in tensors:
        block = _local_block(tensor, axes)
        if block.weight:
            _add_block(sketch, block, total)
    for axis in axes:
        torch.distributed.all_reduce(total, group=mesh.get_group(axis))
    return total


def _local_block(tensor: Any, summed_axes: list[int]) -> Block:
    from torch.distributed.tensor import Shard

    origin, sizes, weight = [0] * tensor.dim(), list(tensor.shape), 1.0
    mesh = tensor.device_mesh
    for axis, (placement, rank) in enumerate(zip(tensor.placements, mesh.get_coordinate(), strict=True)):
        if type(placement) is Shard:  # split as torch.chunk does
            step = -(-sizes[placement.dim] // mesh.size(axis))
            origin[placement.dim] += rank * step
            sizes[placement.dim] = max(0, min(step, sizes[placement.dim] - rank * step))
        elif placement.is_replicate():
            weight *= rank == 0 or axis not in summed_axes
        elif placement.is_partial() and placement.reduce_op in ("sum", "avg"):
            weight /= mesh.size(axis) if placement.reduce_op == "avg" else 1
        else:
            raise ValueError(f"the placement {placement!r} is not supported; redistribute the gradient to Shard")
    local = tensor.to_local().detach()
    if local.numel() and list(local.shape) != sizes:
        raise ValueError(f"a shard has shape {tuple(local.shape)} where even sharding gives {tuple(sizes)}")
    return Block(local, origin, tensor.shape, weight)


def _add_block(sketch: Sketch, block: Block, total: Tensor) -> None:
    local = block.local
    if not local.numel():
        return
    choice = backends.current() if autograd.is_plain(local.detach()) else backends.Choice("torch")

    def attempt(route: backends.Choice) -> Tensor:
        part = total.new_zeros(len(local), sketch.outputs)
        for run, position in _runs(local, block.origin[1:], block.shape[1:], 0):
            backends.module(route.backend).add_sketch(sketch, run.resolve_neg(), position, part)
        return part

    total[block.origin[0] : block.origin[0] + len(local)] += block.weight * backends.run(choice, local.device, attempt)


def _runs(x: Tensor, origin: Sequence[int], shape: Sequence[int], position: int) -> Iterator[tuple[Tensor, int]]:
    """``(batch, count)`` pieces of x whose values are consecutive in the whole parameter, and where each starts."""
    inner = math.prod(shape[1:])
    position += origin[0] * inner if shape else 0
    consecutive = tuple(x.shape[2:]) == tuple(shape[1:])
    if consecutive and x[0].is_contiguous():
        yield x.view(len(x), -1), position
    elif consecutive and (inner == 1 or len(x) * inner <= COPIED_ELEMENTS):
        step = max(1, COPIED_ELEMENTS // (len(x) * inner))
        for start in range(0, x.shape[1], step):
            yield x[:, start : start + step].contiguous().view(len(x), -1), position + start * inner
    else:
        for index in range(x.shape[1]):
            yield from _runs(x[:, index], origin[1:], shape[1:], position + index * inner)
