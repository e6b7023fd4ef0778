"""Reading MPS and LP files."""
