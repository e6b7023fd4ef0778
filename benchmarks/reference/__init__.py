"""Other solvers: the peers that are timed, and the oracles that check an answer."""
