"""The module that turns rows into codes, and back."""

import math
from collections.abc import Callable, Iterable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from gpuproj.checks import arguments
from gpuproj.codes import scan
from gpuproj.dispatch import backends
from gpuproj.ops import autograd
from gpuproj.ops import codes as ops
from gpuproj.ops.project import check_input
from gpuproj.projections import Projection
from gpuproj_kernels import forks
from gpuproj_kernels.codebooks import CODES, Codebook, codebook
from gpuproj_kernels.reference.codes import DECODED_VALUES, factors

LAYOUT = 1  # of the records, and of the levels that they index


class Quantizer(nn.Module):
    """Encodes ``layer(x - center)`` at ``bits`` for each output, and searches the codes with float queries.

    ``code`` is ``"trellis"`` or ``"scalar"``, at 1 to 8 bits (2 by default), or ``"sign"``. With ``normalize``, rows
    and queries are first scaled to unit length, so the centre should be that of such rows.

    Vargaftik et al., *EDEN*; Gao and Long, *RaBitQ*; Marcellin and Fischer, *Trellis Coded Quantization of Memoryless
    and Gauss-Markov Sources*.

    >>> import torch, gpuproj
    >>> x = torch.randn(1000, 256)
    >>> coder = Quantizer(gpuproj.make("rotation", 256, 256, seed=0), bits=2, center=x.mean(0))
    >>> codes = coder(x)
    >>> codes.shape, coder.search(x[:3], codes, k=1)[1].tolist()
    (torch.Size([1000, 72]), [[0], [1], [2]])
    """

    center: Tensor
    settings: Tensor

    def __init__(
        self,
        layer: Projection,
        bits: int | None = None,
        code: str = "trellis",
        center: Any = None,
        normalize: bool = False,
    ) -> None:
        super().__init__()
        if not isinstance(layer, Projection):
            raise TypeError(f"expected a gpuproj projection, got {type(layer).__name__}; see gpuproj.make")
        if code not in CODES:
            raise ValueError(f"unknown code {code!r}; choose from {', '.join(CODES)}")
        most, self.layer, self.code = 1 if code == "sign" else 8, layer, code
        self.bits = arguments.integer("bits", min(2, most) if bits is None else bits, 1, most, f"for the {code} code")
        self.normalize = arguments.flag("normalize", normalize)
        with torch.inference_mode(False):
            centre = torch.zeros(layer.in_features, device="cpu") if center is None else center
            centre = centre.detach() if isinstance(centre, Tensor) else torch.tensor(np.asarray(centre), device="cpu")
            self.register_buffer(
                "center", self._checked_centre(centre.float()).to(layer.device, copy=True).contiguous()
            )
            self.register_buffer("settings", torch.tensor(self._settings(), device=layer.device))

    def _settings(self) -> list[int]:
        return [LAYOUT, CODES.index(self.code), self.bits, int(self.normalize)]

    def _checked_centre(self, centre: Tensor) -> Tensor:
        if centre.shape != (self.in_features,):
            raise ValueError(f"center must have the shape ({self.in_features},), got {tuple(centre.shape)}")
        if not centre.is_meta and not centre.isfinite().all():
            raise ValueError("center holds NaN or infinity")
        return centre

    @property
    def in_features(self) -> int:
        return self.layer.in_features

    @property
    def code_bytes(self) -> int:
        """The size of one row's record."""
        return self.codebook.record_bytes(self.layer.out_features)

    @property
    def codebook(self) -> Codebook:
        return codebook(self.code, self.bits)

    def forward(self, x: Tensor) -> Tensor:
        """``(..., d)`` to uint8 ``(..., code_bytes)``. NaN or infinity is marked, or for ``sign`` an error."""
        return autograd.never_compiled(self._encode)(x)

    @forks.safe
    def _encode(self, x: Tensor) -> Tensor:
        x = autograd.as_float(x).detach()
        check_input(x, self.in_features, self.layer.device)
        records = ops.encode(x, self.layer._operator(), self.codebook, self.center, self.normalize)
        return records.view(*x.shape[:-1], self.code_bytes)

    @forks.safe
    def decode(self, codes: Any) -> Tensor:
        """fp32 ``(..., d)``: the row whose inner products ``search`` estimates. It is right on average over seeds."""
        codes = self._checked_codes(codes)
        rows, m = codes.reshape(-1, self.code_bytes), self.layer.out_features
        result = self.center.new_empty(len(rows), self.in_features)
        step = max(1, DECODED_VALUES // max(m, self.in_features))
        for start in range(0, len(rows), step):
            records = ops.as_records(rows[start : start + step], result.device)
            levels = ops.levels(self.codebook, records, m)
            scales = levels.new_full((1, 1), m**-0.5) if self.code == "sign" else factors(records)[:, 1:]
            result[start : start + step] = torch.addcmul(self.center, self._project(levels, adjoint=True), scales)
        return result.view(*codes.shape[:-1], self.in_features)

    def search(self, queries: Tensor, codes: Any, k: int = 10, metric: str = "l2") -> tuple[Tensor, Tensor]:
        """The scores and row numbers of each query's k best codes, best first: two ``(..., k)`` tensors.

        A score estimates the squared distance (``"l2"``) or the inner product (``"ip"``). For ``sign`` it is the
        Hamming distance. ``codes`` may be a tensor on any device, an array or a memory map.
        """
        codes = self._checked_codes(codes)
        if len(codes.shape) != 2:
            raise ValueError(f"codes must have the shape (rows, {self.code_bytes}), got {tuple(codes.shape)}")
        return self.search_blocks(queries, [codes], k, metric)

    @forks.safe
    def search_blocks(
        self, queries: Tensor, blocks: Iterable[Any], k: int = 10, metric: str = "l2"
    ) -> tuple[Tensor, Tensor]:
        """``search`` over codes that come in pieces. Places that no row fills have the number -1."""
        if metric not in ("l2", "ip"):
            raise ValueError(
                f"unknown metric {metric!r}; choose 'l2' or 'ip'. For cosines, build it with normalize=True"
            )
        k, queries = arguments.integer("k", k), autograd.as_float(queries).detach()
        check_input(queries, self.in_features, self.layer.device)
        rows = (
            torch.cat(list(ops.dense_blocks(queries, 1 << 30)))
            if math.prod(queries.shape)
            else queries.reshape(-1, self.in_features)
        )
        if not rows.isfinite().all():
            raise ValueError("the queries hold NaN or infinity")
        rows = (ops.unit_rows(rows) if self.normalize else rows).float()
        kind = "hamming" if self.code == "sign" else metric
        projected = self._project(rows if kind == "ip" else rows - self.center)
        offsets = (rows * self.center).sum(1) if kind == "ip" else projected.square().sum(1)
        found = scan.best(self.codebook, map(self._checked_codes, blocks), projected, offsets, kind, k)
        return found[0].view(*queries.shape[:-1], k), found[1].view(*queries.shape[:-1], k)

    def _project(self, rows: Tensor, adjoint: bool = False) -> Tensor:
        """Whatever autocast says."""
        return self.layer._operator().multiply(rows, adjoint, backends.current())

    def _checked_codes(self, codes: Any) -> Any:
        if not isinstance(codes, Tensor | np.ndarray) or codes.dtype != (
            torch.uint8 if isinstance(codes, Tensor) else np.uint8
        ):
            raise TypeError(
                f"codes must be a tensor or array of uint8, got {getattr(codes, 'dtype', type(codes).__name__)}"
            )
        if codes.shape[-1:] != (self.code_bytes,):
            raise ValueError(f"this quantizer's codes are {self.code_bytes} bytes wide, got shape {tuple(codes.shape)}")
        return codes

    def checked_state(self) -> dict[str, Tensor]:
        """Its own buffers and its layer's, checked and on the CPU."""
        own = {
            "center": self._checked_centre(self.center.cpu()),
            "settings": torch.tensor(self._settings(), device="cpu"),
        }
        return own | {f"layer.{name}": tensor for name, tensor in self.layer.checked_state().items()}

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if autograd.is_plain(self.settings):  # averaging may have rounded the buffer
            destination[prefix + "settings"] = self.settings.new_tensor(self._settings())

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        if (
            (found := state_dict.get(prefix + "settings")) is not None
            and not found.is_meta
            and found.tolist() != self._settings()
        ):
            names = "layout, code, bits and normalize"
            raise ValueError(f"the state's {names} are {found.tolist()}, but this quantizer's are {self._settings()}")
        if prefix + "center" in state_dict:
            state_dict[prefix + "center"] = self._checked_centre(state_dict[prefix + "center"].float().contiguous())
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """A cast would move the centre away from that of the codes already written."""
        before = self.center, self.settings
        super()._apply(fn, recurse)
        for name, buffer in zip(("center", "settings"), before, strict=True):
            if (moved := self.get_buffer(name)).dtype != buffer.dtype:
                setattr(self, name, buffer.to(moved.device))
        return self

    def extra_repr(self) -> str:
        return f"bits={self.bits}, code={self.code!r}, normalize={self.normalize}, code_bytes={self.code_bytes}"
