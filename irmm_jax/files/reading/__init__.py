"""Readers of tables, workbooks, dumps and configuration files.

All pass through `text.py`. Start at `tables/table.py`, or at `grains/measure.py`.
"""
