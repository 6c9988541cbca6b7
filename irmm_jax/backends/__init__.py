"""One member's formulas, run over an ensemble on a CPU, a GPU or a TPU, with their derivatives.

Start at `kernel.py` for what a computation looks like, then `ensemble.py` for how it is run.
`docs/compiler.md` follows a small kernel through the folders.
"""
