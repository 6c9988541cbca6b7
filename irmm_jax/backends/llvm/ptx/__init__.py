"""One kernel for NVIDIA's GPUs, with a thread for each member. It has never run on a real one.

`threads.py` writes it, `card.py` asks the driver whether it fits, and `launch.py` hands it to XLA.
"""
