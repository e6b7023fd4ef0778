"""Batches given by leading axes or as lists, and their spread over devices."""
