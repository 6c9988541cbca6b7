"""Recorded arithmetic as machine code, for CPUs (`cpu/`) and NVIDIA's GPUs (`ptx/`).

`translation.py` writes it for both, and `machine.py` compiles and keeps it.
"""
