"""Checks a call, and runs it."""
