"""The one reader of tables. `table.py` finds the `layout.py` of a text or of a `workbook.py`,
learns from `headings.py` what each column is, and has `columns.py` turn it into numbers.
"""
