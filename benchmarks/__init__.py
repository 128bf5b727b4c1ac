"""Benchmarks against other solvers; docs/benchmarks.md has the commands and the figures."""
