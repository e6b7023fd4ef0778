"""The `jaxlp` command."""
