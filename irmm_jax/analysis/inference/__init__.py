"""Sensitivity analysis and parameter estimation.

`sensitivity.py` is local, `sobol.py` is global, and `fitting/` goes from data to parameters.
"""
