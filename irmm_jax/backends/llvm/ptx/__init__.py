"""One kernel for NVIDIA's GPUs, with a thread for each member. It has never run on one.

`threads.py` writes it, `launch.py` hands it to XLA, and `approval.py` says whether to trust that.
"""
