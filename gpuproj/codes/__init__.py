"""Projected rows at a few bits for each dimension: the ``Quantizer``, and its exact scan."""

from gpuproj.codes.quantizer import Quantizer

__all__ = ["Quantizer"]
