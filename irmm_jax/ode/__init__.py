"""An adaptive integrator of ordinary differential equations, which knows nothing of gases.

It is written for one member in generic arithmetic, so every back end can run it. Start at
`problem.py` for what it solves, then `integrator.py` for how.
"""
