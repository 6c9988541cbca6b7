"""`irmm check`: whether this installation gives right values on each device, and how quickly.

`trials.py` runs the comparisons of `cases.py`, and `report.py` prints them.
"""
