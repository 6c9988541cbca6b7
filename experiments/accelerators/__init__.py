"""Compiles for an A100 and a TPU v5e that are not there, and counts what the programs would do."""
