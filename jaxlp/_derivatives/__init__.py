"""Implicit derivatives of a solution."""
