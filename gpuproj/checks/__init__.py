"""Checks at the boundary: of arguments, devices and sparse input. Each error names its cause."""
