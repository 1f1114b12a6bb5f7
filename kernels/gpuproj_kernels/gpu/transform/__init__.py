"""Hadamard transforms as a schedule of steps, and the kernels that carry the steps out."""
