"""One Pallas kernel for a TPU, which has only run in Pallas's interpreters.

`tile.py` evaluates a program on one tile of members, and `launch.py` lays out the grid of tiles.
"""
