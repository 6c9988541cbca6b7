"""What is read from users' files, and how results are stored.

Start at `reading/tables/table.py` for the one, and at `stores/loading.py` for the other.
"""
