"""Heating, drag and shear."""
