"""Heating, drag and shear: as users state them, and as kernels evaluate them."""
