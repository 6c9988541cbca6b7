"""Least-squares fits of the model to measured curves.

Start at `api.py`, which hands `data.py` and `problem.py` to `solving.py`.
"""
