"""The JAX primitives, by which a call reaches the runtime or is compiled into its caller."""
