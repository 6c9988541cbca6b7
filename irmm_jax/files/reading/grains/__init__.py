"""Files that list grains: a simulation's dumps, tables of velocities, and a video's tracks.

Start at `measure.py`.
"""
