"""States that a gas tends to: cooling or heated, where their moments diverge, and their tails.

Start at `cooling.py`. `growth.py` takes it to moments of any degree.
"""
