"""What every Numba kernel stands on: vectors, the compiler's cache, launches and threads."""
