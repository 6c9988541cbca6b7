"""The seam with JAX: an ensemble as one primitive, its derivatives, and who runs it."""
