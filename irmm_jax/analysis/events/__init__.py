"""Events of a relaxing gas: settling, overshoot, and the crossing of two runs.

Each event has a file, such as `settling.py`. `search.py` has the kernel for all of them.
"""
