"""Binds buffers to the state that they hold, and notices cheaply when they may have changed.

Every call compares the buffers' addresses and version counters. On the CPU it also compares their leading bytes,
which catches writes through ``.data`` or NumPy. Only a real change of content rebuilds anything.
"""

import ctypes
import functools
import weakref
from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from gpuproj.checks.tensors import META_REMEDY
from gpuproj.dispatch import cuda_graphs
from gpuproj.dispatch.operator import Operator
from gpuproj.dispatch.torch_internals import stamp
from gpuproj.state import snapshots
from gpuproj.state.recipe import Recipe, decode
from gpuproj.state.snapshots import State, Tensors

COMPARED_BYTES = 1 << 14  # of each buffer on every CPU call: more would push the interpreter out of the cache

_bindings: dict[tuple[Any, ...], "Binding"] = {}


class Binding:
    """It lasts as long as the buffers' memory, since a freed address can be reused."""

    def __init__(self, key: tuple[Any, ...], found: Tensors, state: State, form: Recipe | None) -> None:
        buffers, seed = list(found.values()), found.get("seed_value")
        self.state, self._form, self._device = state, form, buffers[0].device
        self.among = itemgetter(*found)
        """Picks its buffers from a module's."""
        self._stamp = stamp(buffers)
        self._forms = {name: (b.dtype, b.storage_offset(), b.shape, b.stride()) for name, b in found.items()}
        release = functools.partial(_release, key, self._stamp)
        self._watchers = [weakref.ref(buffer.untyped_storage(), release) for buffer in buffers]
        self._views = [  # raw, so that they keep no buffer alive
            (ctypes.c_char * size).from_address(buffer.data_ptr())
            for buffer in buffers
            if buffer.is_cpu and buffer.is_contiguous()
            if (size := buffer.nbytes if buffer is seed else min(buffer.nbytes, COMPARED_BYTES))
        ]
        self._bytes = [bytearray(view) for view in self._views]  # a bytearray compares by memcmp
        shared = seed is not None and seed.is_cuda and torch.distributed.is_available()
        self._probe = _SeedProbe(int(state.tensors["seed_value"])) if shared else None

    @functools.cached_property
    def operator(self) -> Operator:
        assert self._form is not None
        return self.state.operator(self._form, self._device)

    def is_current(self) -> bool:
        """Reads the buffers' memory, for a tracer that has put stand-ins in their place."""
        found = {}
        for (name, (dtype, *form)), watcher in zip(self._forms.items(), self._watchers, strict=True):
            if (storage := watcher()) is None:
                return False
            found[name] = torch.empty(0, dtype=dtype, device=self._device).set_(storage, *form)
        return self.state.equals(found)

    def holds(self, buffers: Sequence[Tensor]) -> bool:
        """A layer's ``seed_value`` comes last."""
        return (
            self._stamp == stamp(buffers)
            and self._bytes == self._views
            and (self._probe is None or self._probe.agrees(buffers[-1]))
        )


def _release(key: tuple[Any, ...], old_stamp: list[Any], _: Any) -> None:
    old_stamp.clear()
    _bindings.pop(key, None)


class _SeedProbe:
    """DDP's broadcast leaves version counters alone. So among ranks, a seed on a GPU is read back, without waiting."""

    def __init__(self, seed: int) -> None:
        self._seed, self._copy = seed, torch.tensor(seed, device="cpu")

    def agrees(self, seed_value: Tensor) -> bool:
        if not torch.distributed.is_initialized() or cuda_graphs.capturing(seed_value.device):
            return True
        if not self._copy.is_pinned():
            with torch.inference_mode(False):
                self._copy = self._copy.pin_memory()
        return int(self._copy.copy_(seed_value, non_blocking=True)) == self._seed  # the last copy that has arrived


def bind(
    spec: str, form: Recipe | None, found: Tensors, recognise: Callable[[Tensors], State], reread: bool = False
) -> Binding:
    """``recognise`` is asked about buffers whose content is new, and may rewrite them. ``reread`` trusts no stamp."""
    buffers = list(found.values())
    key = buffers[0].data_ptr(), len(buffers), spec
    old = _bindings.get(key)
    if old is not None and ((not reread and old.holds(buffers)) or cuda_graphs.capturing(buffers[0].device)):
        return old
    if any(buffer.is_meta for buffer in buffers):
        raise ValueError(f"the layer is on the meta device: {META_REMEDY}")
    cuda_graphs.refuse_during_capture(buffers[0].device)
    state = old.state if old is not None and old.state.equals(found) else recognise(found)
    op_key = buffers[0].data_ptr(), len(buffers) - 1, spec  # the op is given the same buffers, less the seed
    if "seed_value" in found and (of_op := _bindings.get(op_key)) and of_op.state is not state:
        _bindings.pop(op_key, None)  # compiled code must not miss what the layer has noticed
    binding = _bindings[key] = Binding(key, found, state, form)
    return binding


def lookup(recipe: str, buffers: Sequence[Tensor]) -> Operator:
    """The operator for an op's arguments: the spec, then the buffers that the recipe names. None is written."""
    form = decode(recipe)

    def recognise(found: Tensors) -> State:
        tensors = snapshots.snapshot(found)
        if state := snapshots.equal_to(form.spec, tensors) or snapshots.before_averaging(form.spec, tensors):
            return state
        form.check(tensors)
        return State(form.spec, tensors)

    return bind(form.spec, form, dict(zip(("spec", *form.buffers), buffers, strict=True)), recognise).operator
