"""Benchmarks. Each module here answers one question; run it from the top of the repository.

`problems` generates the LPs, `reference` holds the other solvers, and `harness` times and reports.
"""
