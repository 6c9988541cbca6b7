"""The portable back end, which evaluates a traced program with JAX operations on any device.

`evaluation.py` does the arithmetic, `passes.py` solves one block, and `blocks.py` an ensemble.
"""
