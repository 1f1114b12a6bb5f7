"""The module that turns rows into codes, and back."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from gpuproj.checks import arguments
from gpuproj.checks.tensors import as_float, as_tensor, check_codes, check_input
from gpuproj.codes import scan
from gpuproj.codes.rerank import rerank as reranked
from gpuproj.dispatch import routes
from gpuproj.dispatch.routes import KERNEL
from gpuproj.ops import codes as ops
from gpuproj.projections import Projection
from gpuproj_kernels import forks
from gpuproj_kernels.codebooks import CODES, Codebook, codebook, record_bytes
from gpuproj_kernels.reference import sum_dtype

LAYOUT = 1  # of the records, and of the levels that they index
METRICS = ("l2", "ip", "cosine")
CANDIDATES = 4  # for each result of a search that is reranked
ARRAY_VALUES = 1 << 24  # of an array, taken to the device at a time


class Quantizer(nn.Module):
    """Encodes ``layer(x - center)`` at ``bits`` for each output, and searches the codes with float queries.

    ``code`` is ``"trellis"`` or ``"scalar"``, at 1 to 8 bits (2 by default), or ``"sign"``. With ``normalize``, rows
    and queries are first scaled to unit length. ``center`` is a vector, or some rows, whose mean is taken after that.

    Vargaftik et al., *EDEN*; Gao and Long, *RaBitQ*; Marcellin and Fischer, *Trellis Coded Quantization of Memoryless
    and Gauss-Markov Sources*.

    >>> import torch, gpuproj
    >>> x = torch.randn(1000, 256)
    >>> coder = Quantizer(gpuproj.make("rotation", 256, 256, seed=0), bits=2, center=x)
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
            centre = self._checked_centre(self._centre_from(center).float())
            self.register_buffer("center", centre.to(layer.device, copy=True).contiguous())
            self.register_buffer("settings", torch.tensor(self._settings(), device=layer.device))

    def _settings(self) -> list[int]:
        return [LAYOUT, CODES.index(self.code), self.bits, int(self.normalize)]

    def _centre_from(self, given: Any) -> Tensor:
        if given is None:
            return torch.zeros(self.in_features, device="cpu")
        given = (given if isinstance(given, Tensor) else as_tensor(np.asarray(given))).detach()
        if given.dim() == 2 and len(given) and given.shape[1] == self.in_features:
            return mean_row(as_float(given), self.normalize)
        if (
            self.normalize
            and given.dim() == 1
            and not given.is_meta
            and 1.01 < (size := given.float().norm()) < math.inf
        ):
            cause = f"center is {size:.3g} long, but the mean of unit rows is at most 1, so search will miss neighbours"
            warnings.warn(f"{cause}. Pass the rows themselves, as center=x", stacklevel=3)
        return given

    def _checked_centre(self, centre: Tensor) -> Tensor:
        if centre.shape != (self.in_features,):
            raise ValueError(
                f"center must have the shape ({self.in_features},), or be rows of that width, got {tuple(centre.shape)}"
            )
        if not centre.is_meta and not centre.isfinite().all():
            raise ValueError("center holds NaN or infinity")
        return centre

    @property
    def in_features(self) -> int:
        return self.layer.in_features

    @property
    def code_bytes(self) -> int:
        """The size of one row's record."""
        return record_bytes(self.code, self.bits, self.layer.out_features)

    @property
    def codebook(self) -> Codebook:
        return codebook(self.code, self.bits)

    @forks.safe
    def forward(self, x: Any) -> Any:
        """``(..., d)`` to uint8 ``(..., code_bytes)``. NaN or infinity is marked, or for ``sign`` an error.

        An array or a memory map gives an array.
        """
        if isinstance(x, np.ndarray):
            return routes.never_compiled(self._encode_array)(x)
        x, layer = as_float(x).detach(), self.layer
        check_input(x, self.in_features, layer.device)
        settings = self.center, self.code, self.bits, self.normalize
        if x.layout is not torch.strided:
            return routes.never_compiled(lambda: ops.encode(layer._operator(), x, *settings))()
        if routes.of(x) is KERNEL:
            return ops.encode(layer._operator(), x, *settings)
        return ops.encode_op(x, *settings, layer._recipe, layer._state())

    def _encode_array(self, x: np.ndarray) -> np.ndarray:
        step = max(1, ARRAY_VALUES * len(x) // x.size) if x.ndim > 1 and x.size else 0
        if not 0 < step < len(x):
            return self.forward(as_tensor(x).to(self.layer.device)).cpu().numpy()
        codes = np.empty((*x.shape[:-1], self.code_bytes), np.uint8)
        for start in range(0, len(x), step):
            try:
                codes[start : start + step] = self._encode_array(x[start : start + step])
            except ValueError as error:
                raise ValueError(f"counting from row {start}: {error}" if start else error) from None
        return codes

    def decode(self, codes: Any) -> Tensor:
        """fp32 ``(..., d)``: the row whose inner products ``search`` estimates. It is right on average over seeds."""
        records, layer = as_tensor(check_codes(codes, self.code_bytes)), self.layer
        if routes.of(records) is KERNEL:
            return ops.decode(layer._operator(), records, self.center, self.code, self.bits)
        return ops.decode_op(records, self.center, self.code, self.bits, layer._recipe, layer._state())

    def search(self, queries: Any, codes: Any, k: int = 10, metric: str = "l2", **options: Any) -> tuple[Any, Any]:
        """The scores and row numbers of each query's k best codes, best first, as ``(..., k)`` tensors or arrays.

        A score estimates the squared distance (``"l2"``), the inner product (``"ip"``) or the ``"cosine"``. For
        ``sign`` it is the Hamming distance. ``codes`` may be a tensor on any device, an array or a memory map. Ties go
        to the lower row, and places that no row fills have the number -1. The options are those of ``search_blocks``.
        """
        if getattr(codes, "ndim", 2) != 2:
            raise ValueError(f"codes must have the shape (rows, {self.code_bytes}), got {tuple(codes.shape)}")
        return self.search_blocks(queries, [codes], k, metric, **options)

    @forks.safe
    def search_blocks(
        self,
        queries: Any,
        blocks: Iterable[Any],
        k: int = 10,
        metric: str = "l2",
        *,
        mask: Any = None,
        rerank: Any = None,
        candidates: int | None = None,
    ) -> tuple[Any, Any]:
        """``search`` over codes that come in pieces, whose rows are numbered through.

        ``mask`` has a boolean for each row, and only rows that have True are found. ``rerank`` is the original rows:
        the best ``candidates`` (4k by default) are scored against them, so the scores are exact.
        """
        if torch.compiler.is_compiling():
            options = {"mask": mask, "rerank": rerank, "candidates": candidates}
            return routes.never_compiled(self.search_blocks)(queries, blocks, k, metric, **options)
        if metric not in METRICS:
            raise ValueError(f"unknown metric {metric!r}; choose from {', '.join(METRICS)}")
        if candidates is not None and rerank is None:
            raise ValueError("candidates is the number to rerank, so it needs rerank=rows")
        if rerank is not None and tuple(getattr(rerank, "shape", ()))[1:] != (self.in_features,):
            found = getattr(rerank, "shape", type(rerank).__name__)
            raise ValueError(f"rerank must be the original rows, of shape (rows, {self.in_features}), got {found}")
        k, arrays = arguments.integer("k", k), isinstance(queries, np.ndarray)
        wanted = (
            k
            if rerank is None
            else arguments.integer("candidates", CANDIDATES * k if candidates is None else candidates, k, 1 << 32)
        )
        device = self.center.device
        queries = as_float(as_tensor(queries).to(device) if arrays else queries)
        check_input(queries := queries.detach() if queries.requires_grad else queries, self.in_features, device)
        checked = map(check_codes, blocks, itertools.repeat(self.code_bytes))
        found = self._search(queries, checked, k, wanted, metric, _checked_mask(mask), rerank)
        scores, rows = (part.view(*queries.shape[:-1], k) if queries.dim() != 2 else part for part in found)
        return (scores.cpu().numpy(), rows.cpu().numpy()) if arrays else (scores, rows)

    def _search(
        self,
        queries: Tensor,
        blocks: Iterable[Any],
        k: int,
        wanted: int,
        metric: str,
        mask: Tensor | None,
        originals: Any,
    ) -> tuple[Tensor, Tensor]:
        if queries.layout is not torch.strided:
            queries = torch.cat(list(ops.dense_blocks(queries, 1 << 30)))
        queries = queries if queries.dim() == 2 else queries.reshape(-1, self.in_features)
        queries = (ops.unit_rows(queries) if self.normalize else queries).float()
        if not math.isfinite(queries.sum()) and not queries.isfinite().all():
            raise ValueError("the queries hold NaN or infinity")
        scores, rows, seen = scan.best(self, blocks, queries, wanted, metric, mask)
        for name, given in (("mask", mask), ("rerank", originals)):
            if given is not None and given.shape[0] != seen:
                raise ValueError(f"{name} has {given.shape[0]} rows, but there are {seen} rows of codes")
        return (scores, rows) if originals is None else reranked(originals, queries, rows, k, metric, self.normalize)

    def checked_state(self) -> dict[str, Tensor]:
        """Its own buffers and its layer's, checked and on the CPU."""
        own = {
            "center": self._checked_centre(self.center.cpu()),
            "settings": torch.tensor(self._settings(), device="cpu"),
        }
        return own | {f"layer.{name}": tensor for name, tensor in self.layer.checked_state().items()}

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if routes.is_plain(self.settings):  # averaging may have rounded the buffer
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


@forks.safe
def mean_row(rows: Tensor, normalize: bool) -> Tensor:
    """Of the rows that are finite, each scaled to unit length with ``normalize``."""
    total, count = torch.zeros(rows.shape[1], dtype=torch.float64, device="cpu"), 0
    for block in ops.dense_blocks(rows, max(1, (1 << 20) // rows.shape[1])):
        block = block[block.isfinite().all(1)].to(sum_dtype(block.device))
        total, count = total + (ops.unit_rows(block) if normalize else block).sum(0).cpu(), count + len(block)
    return (total / max(1, count)).float()


def _checked_mask(mask: Any) -> Tensor | None:
    if mask is None:
        return None
    mask = mask if isinstance(mask, Tensor) else as_tensor(np.asarray(mask))
    if mask.dtype != torch.bool or mask.dim() != 1:
        raise TypeError(f"mask must be one boolean for each row, got {mask.dtype} of shape {tuple(mask.shape)}")
    return mask
