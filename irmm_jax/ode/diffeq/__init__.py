"""`diffeqsolve`: Diffrax's call, on the package's integrator. Start at `api.py`."""
