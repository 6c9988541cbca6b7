"""Events of a relaxing gas: settling, overshoot, and the crossing of two runs.

Each event has a file, such as `settling.py`. `watching.py` has what they share, and `exact.py` and
`stepped.py` have the kernels of the two engines.
"""
