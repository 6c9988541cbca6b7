"""One member's formulas, run over an ensemble by LLVM or XLA, with their derivatives.

Start at `kernel.py` for what a computation looks like, then `ensemble.py` for how it is run.
"""
