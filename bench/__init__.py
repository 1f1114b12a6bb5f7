"""Benchmarks and experiments. docs/performance.md and docs/papers.md say how to run them."""
