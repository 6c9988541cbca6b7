"""The integration of the moment equations, and the numerical methods that analyses share.

Start at `relax.py`, which chooses between the engines in `exact/` and `stepped/`.
"""
