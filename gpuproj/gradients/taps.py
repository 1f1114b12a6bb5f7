"""Forward hooks that catch, in one backward pass, what each module's per-example gradients are made of.

There are three rules. A linear layer's gradient is a sum of outer products, and an embedding's a sum of rows. Any other
module is run again on each example alone. The rules assume that a parameter is used only in its module, and that the
examples do not meet; ``ModelSketch`` checks that against plain autograd.
"""

import contextlib
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten, tree_map_only, tree_unflatten

from gpuproj_kernels.reference.blocks import without_autocast

HELD_VALUES = 1 << 22  # of the gradients that wait to be sketched together


class Sink(Protocol):
    def add_terms(self, name: str, left: Tensor, right: Tensor) -> None:
        """The gradients ``left.mT @ right``. ``left`` may be ``(batch, terms)`` row numbers."""

    def add_gradients(self, name: str, grads: Tensor, first: int = 0) -> None:
        """Those of the examples from ``first``."""


class Call(NamedTuple):
    """One run of a module. ``inputs`` is flat, with None where a tensor was."""

    module: nn.Module
    axis: int
    inputs: list[Any]
    places: list[int]
    structure: Any
    outputs: list[int]
    autocast: dict[str, Any]


class _Tap(torch.autograd.Function):
    """The identity on a module's outputs. It saves the inputs as torch does, so checkpointing can drop them."""

    @staticmethod
    def forward(ctx: Any, taps: "Taps", call: Call, anchor: Tensor, *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.taps, ctx.call = taps, call
        ctx.save_for_backward(*tensors[len(call.outputs) :])
        ctx.set_materialize_grads(False)
        return tuple(output.detach() for output in tensors[: len(call.outputs)])  # no views, so they may be changed

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        if ctx.taps.sink is not None and any(grad is not None for grad in grads):
            ctx.taps.deliver(ctx.call, ctx.saved_tensors, grads)
        return None, None, None, *grads, *[None] * len(ctx.call.places)


class Taps:
    """The hooks of one call of a sketch. ``names`` has the parameters that are wanted."""

    def __init__(self, model: nn.Module, names: Mapping[Tensor, str], batch: int) -> None:
        self.names, self.batch, self.model = dict(names), batch, model
        self.anchor = torch.zeros((), requires_grad=True, device="cpu")
        """Every tap leads to it, so asking for its gradient runs them all, and forms no parameter's."""
        self.sink: Sink | None = None
        self.calls: set[tuple[nn.Module, bool, tuple[int, ...]]] = set()
        """What the rules' fitness can depend on: each module, its mode, and which of its axes may be the batch."""
        self.without_grad: set[nn.Module] = set()
        self.autocast = self.forgiving = False
        """Whether that was ever on, and whether a rule that raises is passed over, for the check to notice."""
        self._tokens_first = any(getattr(module, "batch_first", None) is False for module in model.modules())
        self._called: set[nn.Module] = set()
        self._paused = False

    @contextlib.contextmanager
    def installed(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            for module in self.model.modules():
                if any(True for _ in module.parameters(False)) and any(p in self.names for p in module.parameters()):
                    stack.enter_context(module.register_forward_hook(self._hook, prepend=True, with_kwargs=True))
            yield

    def _axes(self, x: Tensor) -> tuple[int, ...]:
        """Those that may hold the examples, the likeliest first. The first may hold several rows for each."""
        order = (1, 0) if self._tokens_first and x.dim() == 3 else (0, 1)
        exact = tuple(axis for axis in order if axis < max(1, x.dim() - 1) and x.dim() and x.shape[axis] == self.batch)
        return exact or (0,) * (x.dim() > 0 and x.shape[0] % self.batch == 0)

    def _hook(self, module: nn.Module, args: Any, kwargs: Any, output: Any) -> Any:
        if self._paused:
            return None
        if not torch.is_grad_enabled():
            self.without_grad.add(module)
            return None
        self._called.add(module)
        (inputs, structure), (outputs, form) = tree_flatten((args, kwargs)), tree_flatten(output)
        if isinstance(module, nn.Embedding) and getattr(output, "ndim", 0) > 2 and len(output) == 1 < self.batch:
            # Positions that the examples share. Broadcasting would add their gradients up.
            inputs[0], outputs[0] = (x.expand(self.batch, *x.shape[1:]) for x in (inputs[0], output))
            outputs[0] = outputs[0].contiguous()
        tapped = [i for i, y in enumerate(outputs) if isinstance(y, Tensor) and y.requires_grad]
        axes = self._axes(outputs[tapped[0]]) if tapped else ()
        self.calls.add((module, module.training, axes))
        if not axes:
            return None
        places, kind = [i for i, x in enumerate(inputs) if isinstance(x, Tensor)], outputs[tapped[0]].device.type
        autocast = {
            "device_type": kind,
            "dtype": torch.get_autocast_dtype(kind),
            "enabled": torch.is_autocast_enabled(kind),
        }
        self.autocast |= torch.is_autocast_enabled(kind)
        call = Call(
            module, axes[0], [None if isinstance(x, Tensor) else x for x in inputs], places, structure, tapped, autocast
        )
        given = (*(outputs[i] for i in tapped), *(inputs[i].detach() for i in places))
        for index, y in zip(tapped, _Tap.apply(self, call, self.anchor, *given), strict=True):
            outputs[index] = y
        return tree_unflatten(outputs, form)

    def never_differentiated(self) -> list[str]:
        modules = self.without_grad - self._called
        return sorted(self.names[p] for module in modules for p in module.parameters(False) if p in self.names)

    def _parameters(self, module: nn.Module) -> list[Tensor]:
        """Its own and those of children that were never called, as attention's, but none that a child reports."""
        reported = {
            p for child in module.modules() if child is not module and child in self._called for p in child.parameters()
        }
        return [p for p in module.parameters() if p in self.names and p not in reported]

    def deliver(self, call: Call, inputs: tuple[Tensor, ...], grads: tuple[Any, ...]) -> None:
        if not (wanted := self._parameters(call.module)):
            return
        module, forward = call.module, type(call.module).forward
        plain = "forward" not in vars(module) and all(
            p is module._parameters.get("weight") or p is module._parameters.get("bias") for p in wanted
        )
        self._paused = True
        try:
            with without_autocast(torch.device(call.autocast["device_type"])):
                if plain and (forward is nn.Linear.forward or forward.__qualname__ == "Conv1D.forward"):
                    self._linear(call, inputs[0], grads[0])
                elif plain and forward is nn.Embedding.forward and not module.scale_grad_by_freq:
                    self._embedding(call, inputs[0], grads[0])
                else:
                    self._one_by_one(call, wanted, inputs, grads)
        except (RuntimeError, ValueError, IndexError, TypeError, AssertionError) as error:
            if not self.forgiving or isinstance(error, torch.OutOfMemoryError):
                raise
        finally:
            self._paused = False

    def _by_example(self, x: Tensor, axis: int) -> Tensor:
        return x.movedim(axis, 0).reshape(self.batch, -1, x.shape[-1])

    def _linear(self, call: Call, x: Tensor, grad: Tensor) -> None:
        assert self.sink is not None
        module: Any = call.module
        sides = (self._by_example(grad, call.axis), self._by_example(x, call.axis))
        if module.weight in self.names:  # transformers' Conv1D stores the transpose
            self.sink.add_terms(self.names[module.weight], *sides[:: 1 if isinstance(module, nn.Linear) else -1])
        if module.bias in self.names:
            self.sink.add_gradients(
                self.names[module.bias], sides[0].sum(1, dtype=torch.promote_types(grad.dtype, torch.float32))
            )

    def _embedding(self, call: Call, ids: Tensor, grad: Tensor) -> None:
        assert self.sink is not None
        ids, grad = self._by_example(ids[..., None], call.axis), self._by_example(grad, call.axis)
        module: Any = call.module
        grad = grad if module.padding_idx is None else grad.masked_fill(ids == module.padding_idx, 0)
        self.sink.add_terms(self.names[module.weight], ids[..., 0].long(), grad)

    def _one_by_one(self, call: Call, wanted: list[Tensor], inputs: tuple[Tensor, ...], grads: tuple[Any, ...]) -> None:
        assert self.sink is not None
        rank, step = max(x.dim() for x in inputs), max(1, HELD_VALUES // max(1, sum(p.numel() for p in wanted)))

        def own(x: Tensor, example: int, name: Any = None) -> Tensor:
            axis = call.axis if x.dim() >= rank else 0
            shared = not x.dim() or x.shape[axis] % self.batch or (name == "attn_mask" and x.dim() == 2)
            return x if shared else x.chunk(self.batch, axis)[example]

        flat = list(call.inputs)
        for place, x in zip(call.places, inputs, strict=True):
            flat[place] = x
        args, kwargs = tree_unflatten(flat, call.structure)

        def gradients(example: int) -> tuple[Tensor, ...]:
            mine = {
                name: tree_map_only(Tensor, partial(own, example=example, name=name), x) for name, x in kwargs.items()
            }
            with torch.enable_grad(), torch.autocast(**call.autocast):
                results = tree_flatten(
                    call.module.forward(*tree_map_only(Tensor, partial(own, example=example), args), **mine)
                )[0]
            pairs = [(results[i], own(g, example)) for i, g in zip(call.outputs, grads, strict=True) if g is not None]
            outputs, upstream = zip(*[pair for pair in pairs if pair[0].requires_grad], strict=True)
            return torch.autograd.grad(outputs, wanted, upstream, retain_graph=True, materialize_grads=True)

        buffers = [(b, b.clone()) for b in call.module.buffers()] if call.module.training else []
        try:
            for first in range(0, self.batch, step):
                found = map(gradients, range(first, min(first + step, self.batch)))
                for p, each in zip(wanted, zip(*found, strict=True), strict=True):
                    self.sink.add_gradients(self.names[p], torch.stack(each), first)
        finally:
            for buffer, before in buffers:  # running statistics
                buffer.data.copy_(before)
