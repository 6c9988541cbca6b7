"""The interface to JAX: an ensemble as one primitive, its derivatives, and its back end."""
