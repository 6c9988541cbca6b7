"""The exact moment hierarchy of Maxwell particles. Start at `equations.py`."""
