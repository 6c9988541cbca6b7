"""Scans, which run a calculation over a grid in chunks, locally or on a cluster.

Start at `api.py`, which checks a `spec.py` and hands it to `runner.py`.
"""
