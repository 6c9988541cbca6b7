"""The LLVM back ends, which compile a traced program for CPUs (`cpu/`) and NVIDIA GPUs (`ptx/`).

`translation.py` generates the IR for both, and `machine.py` compiles and caches it.
"""
