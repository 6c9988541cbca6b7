"""The physics: the gas, its collision rule, the forces on it and its moment equations.

Start at `collision.py`, then `equations.py` and `forces.py`. `planar.py` derives those of shear.
"""
