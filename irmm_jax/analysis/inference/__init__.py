"""How results depend on parameters, and what data say of them.

`sensitivity.py` is local, `sobol.py` is global, and `fitting/` goes from data to parameters.
"""
