"""The `irmm` command. Nothing here imports JAX until a computation starts."""
