"""Machine code for a CPU, with one member in each lane of a vector.

`run.py` serves plain calls and `handler.py` those inside `jit`. Both carry out a `plan.py`.
"""
