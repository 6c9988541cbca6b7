"""A calculation over a grid, chunk by chunk, here or on a cluster.

Start at `api.py`, which checks a `spec.py` and hands it to `runner.py`.
"""
