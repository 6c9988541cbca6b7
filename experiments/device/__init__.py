"""Checks and times the package on JAX's default device, and writes one report."""
