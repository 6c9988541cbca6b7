"""States that a gas tends to, cooling, heated or sheared; their transport and their tails.

Start at `cooling.py`. `growth.py` takes it to moments of any degree.
"""
