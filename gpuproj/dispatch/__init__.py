"""How a call reaches a kernel: its route, its backend, and the kernels prepared for it."""
