"""The solver for one tile of instances. Every array here carries lanes on its last axis."""
