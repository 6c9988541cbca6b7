"""Gases of soft grains in LAMMPS, which shares nothing with the package, measured and fitted."""
