"""Machine code for a CPU, with one member in each lane of a vector.

`run.py` serves eager calls and `handler.py` those inside `jit`. Both execute a `plan.py`.
"""
