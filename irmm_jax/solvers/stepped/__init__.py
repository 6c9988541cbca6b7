"""The moment equations as a problem for the integrator. Start at `problem.py`."""
