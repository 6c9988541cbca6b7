"""The exact engine, for constant coefficients. Start at `propagator.py`."""
