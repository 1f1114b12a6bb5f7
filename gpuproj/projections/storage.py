"""The buffers of the structures that several families use."""

from gpuproj.projections.sampling import list_capacity
from gpuproj.state.recipe import Buffers


def even_lists(rows: int, length: int, signed: bool) -> Buffers:
    indices: Buffers = {"indices": ("int32", (rows, length))}
    return indices | {"signs": ("int8", (rows, length))} if signed else indices


def ragged_lists(rows: int, width: int, p: float, signed: bool) -> Buffers:
    capacity = (list_capacity(rows * width, p),)
    lists: Buffers = {"offsets": ("int64", (rows + 1,)), "indices": ("int32", capacity)}
    return lists | {"signs": ("int8", capacity)} if signed else lists


def bit_planes(planes: int, rows: int, width: int) -> Buffers:
    return {"bits": ("uint8", (planes, rows, -(-width // 8)))}
