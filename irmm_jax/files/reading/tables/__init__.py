"""The table reader that all commands share.

Start at `table.py`, which takes a text through `layout.py`, `headings.py`, `rows.py`, `columns.py`.
"""
