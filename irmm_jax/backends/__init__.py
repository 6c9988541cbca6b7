"""The compiler and runtime that map one member's formulas over an ensemble, with derivatives.

Start at `kernel.py` for what a computation looks like, then `ensemble.py` for how it is run.
`docs/compiler.md` follows a small kernel through the folders.
"""
