"""Runs a computation over a batch: in tiles, with the instances on a last axis, the lanes."""
