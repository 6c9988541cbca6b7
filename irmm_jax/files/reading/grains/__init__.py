"""Files that list grains: a simulation's dumps, tables of velocities, and a film's tracks.

Start at `measure.py`.
"""
