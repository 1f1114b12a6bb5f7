"""The state that every gpuproj module has: what it is, and its seed."""

import json
from collections.abc import Callable
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from gpuproj import arguments
from gpuproj.ops.recipe import check_form, check_spec, spec_text

STATE_FORMAT = 1
Device = torch.device | str | int | None


class SeededModule(nn.Module):
    """A module with no parameters whose buffers are drawn from a seed.

    The buffer ``spec`` holds the method and its arguments as JSON, so that state of another layer is refused even
    if its shapes happen to fit. The buffer ``seed_value`` makes the seed travel with the state.
    """

    method: ClassVar[str]
    spec: Tensor
    seed_value: Tensor

    def _register_identity(self, settings: dict[str, Any], seed: int | None, device: torch.device) -> None:
        if seed is None:
            seed = int(torch.randint(arguments.MAX_SEED, (), device="cpu"))
        self._seed = arguments.integer("seed", seed, 0, arguments.MAX_SEED)  # all that survives the meta device
        self._spec = json.dumps({"format": STATE_FORMAT, "method": self.method, **settings})
        with torch.inference_mode(False):
            for name, tensor in self._identity().items():
                self.register_buffer(name, tensor.to(device))

    def _identity(self) -> dict[str, Tensor]:
        spec = torch.frombuffer(bytearray(self._spec.encode()), dtype=torch.uint8).clone()
        return {"spec": spec, "seed_value": torch.tensor(self._seed, device="cpu")}

    @property
    def seed(self) -> int:
        """The seed of the current state."""
        return self._seed if self.seed_value.is_meta else int(self.seed_value)

    def _check_tensor(self, name: str, tensor: Tensor) -> None:
        """Check what can be told from one tensor of a state."""
        if name == "spec" and isinstance(tensor, Tensor) and not tensor.is_meta:
            check_spec(tensor, self._spec)
        own = self.get_buffer(name)
        check_form(name, tensor, own.dtype, tuple(own.shape))
        if name == "seed_value" and not tensor.is_meta:
            arguments.integer("seed", int(tensor), 0, arguments.MAX_SEED)

    def _check_whole(self, state: dict[str, Tensor]) -> None:
        """Check the values of a complete state."""

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        state = {name: state_dict[prefix + name] for name in self._buffers if prefix + name in state_dict}
        missing = [name for name in self._buffers if name not in state]
        try:
            for name, tensor in state.items():
                self._check_tensor(name, tensor)
            # Loaders of large models fill a meta layer one tensor at a time; the first call then checks the whole.
            if state and missing and not any(buffer.is_meta for buffer in self.buffers()):
                raise ValueError(f"the state lacks {', '.join(missing)}, and part of a matrix is no matrix")
            if not missing and not any(tensor.is_meta for tensor in state.values()):
                self._check_whole(state)
        except ValueError as error:
            raise ValueError(f"cannot load {prefix[:-1] or type(self).__name__}: {error}") from None
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Keep casts away from the buffers, and keep the seed through ``meta`` and ``to_empty``."""

        def move(tensor: Tensor) -> Tensor:
            moved = fn(tensor)
            return moved if moved.dtype == tensor.dtype else tensor.to(moved.device)

        before, was_meta, self._seed = self.spec, self.spec.is_meta, self.seed
        with torch.inference_mode(False):
            super()._apply(move, recurse)
            moved = self.spec is not before and not self.spec.is_meta
            if moved and (was_meta or spec_text(self.spec) != self._spec or self.seed != self._seed):
                self.spec.zero_()  # fresh memory must not pass for a matrix
                self.seed_value.fill_(self._seed)
        return self
