"""Stationary states of a cooling, heated or sheared gas, their transport and their tails.

Start at `cooling.py`. `growth.py` takes it to moments of any degree.
"""
