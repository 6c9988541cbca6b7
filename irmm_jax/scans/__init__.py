"""Grids of parameters, the files that describe them and the files that hold results."""
