"""The general engine, which integrates step by step. Start at `kernels.py`."""
