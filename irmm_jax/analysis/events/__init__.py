"""When a relaxing gas settles, overshoots or crosses another.

Each event has a file, such as `settling.py`. `search.py` finds any of them.
"""
