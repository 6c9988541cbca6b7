"""Tests that run JAX's real CUDA plug-in on a stand-in for NVIDIA's driver.

`stand_in.py` builds the driver from `driver.c`, and starts processes on it. The driver treats host
memory as the card's, and runs each PTX module after `translate.py` has turned it into C. This shows
that XLA launches the kernels as intended and that their instructions compute the right values,
within their buffers. It says nothing of speed or of races between threads.
"""
