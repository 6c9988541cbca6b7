"""Direct Monte Carlo, which shares only the collision rule with the moment equations.

Start at `simulation.py`. It pools the `replicas.py`, each of which follows `dynamics.py`.
"""
