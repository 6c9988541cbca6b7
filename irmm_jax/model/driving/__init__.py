"""Heating, drag and shear, from their public classes to their evaluation in kernels."""
