"""Readers of users' files, and the storage of results.

Start at `reading/tables/table.py` for the one, and at `stores/loading.py` for the other.
"""
