"""Hard spheres and disks, whose moments close only approximately.

`brackets.py` averages the collision rule, `sliding.py` adds friction, and `closure.py` makes the
equations from them.
"""
