"""Runs a kernel over a batch from the host: its programs, their cache, chunks and cores."""
