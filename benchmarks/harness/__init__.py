"""What the drivers share: timing, reports, and the scripts that run in a new process."""
