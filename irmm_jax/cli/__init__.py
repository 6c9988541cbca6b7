"""The `irmm` command. Nothing here imports JAX until a computation starts.

Start at `commands.py` for the options, then `actions.py` for what they do.
"""
