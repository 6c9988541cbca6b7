"""When a relaxing gas settles, overshoots or crosses another.

`api.py` checks the arguments, and `search.py` finds the event.
"""
