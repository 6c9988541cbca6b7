"""Kernels for NVIDIA's GPUs, with a thread for each member. They have never run on a real one.

`threads.py` writes them, with the stores of `staging.py`. `card.py` asks the driver whether they
fit, and `launch.py` hands them to XLA.
"""
