"""Plots of results.

Start at `results.py`, which chooses between `curves.py`, `maps.py` and `studies.py`.
"""
