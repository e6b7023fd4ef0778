"""Soft rows, conflicts and names. They restate problems, and know nothing of the engine."""
