"""Per-example gradient sketches of a whole model."""

from gpuproj.gradients.model_sketch import ModelSketch

__all__ = ["ModelSketch"]
