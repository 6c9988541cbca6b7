"""Files as people save them: tables, workbooks, dumps and configs.

All pass through `text.py`. Start at `tables/table.py`, or at `grains/measure.py`.
"""
