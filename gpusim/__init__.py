"""Runs the compiled GPU kernels on the CPU, instruction by instruction, and counts the work of each unit.

It is a tool for the tests and for bench/, and is not in the wheel. ``card`` is the way in. Triton cannot compile
in a process that has ``TRITON_INTERPRET`` set.
"""
