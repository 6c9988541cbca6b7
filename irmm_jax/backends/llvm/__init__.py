"""Recorded arithmetic as machine code for a CPU, with one member in each lane of a vector.

`run.py` runs it, `translation.py` writes it, and `machine.py` compiles and keeps it.
"""
