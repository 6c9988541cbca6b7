"""Tracing a kernel's arithmetic and derivatives into a program. Start at `program.py`."""
