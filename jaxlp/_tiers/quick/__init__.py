"""The barrier-Newton iteration without safeguards, up to a named basis or the central point."""
