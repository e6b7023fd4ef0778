"""Simplex exchanges: from a basis that a batch shares, and in the crossover to a vertex."""
