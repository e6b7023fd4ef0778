"""The LPs that the benchmarks and the tests solve."""
