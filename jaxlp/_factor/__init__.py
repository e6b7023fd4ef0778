"""Gram back ends: products with a matrix A, and solves with A·D(d)·Aᵀ + D(e)."""
