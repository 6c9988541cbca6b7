"""`irmm check`: whether this installation gives right values on each device, and how quickly.

`report.py` runs and prints the comparisons of `cases.py`.
"""
