"""Recorded arithmetic on JAX's arrays: the portable form, which any device can run.

`evaluation.py` does the arithmetic, `passes.py` solves one block, and `blocks.py` an ensemble.
"""
