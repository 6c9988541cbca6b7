"""Recorded arithmetic on JAX's arrays, for accelerators and inside the caller's `jit`.

`run.py` runs it, `blocks.py` cuts an ensemble up, and `passes.py` solves one block.
"""
