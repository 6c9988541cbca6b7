"""The cells of a table's columns, as numbers."""

import re
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from .numerals import parse_number

_GAPS = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--"}
_THOUSANDS = re.compile(r"[+\-−]?[1-9]\d{0,2}[.,]\d{3}")


def decimal_mark(
    columns: Mapping[int, Sequence[str]], delimiter: str, at: Callable[..., str]
) -> str:
    """The mark that the numbers use, unless it might as well be setting off thousands."""
    first: dict[str, str] = {}
    certain = set()
    for k, column in columns.items():
        for mark in ".,":
            marked = ((row, cell) for row, cell in enumerate(column) if mark in cell)
            for row, cell in marked:
                first.setdefault(mark, f"{at(row, k)}: {cell!r}")
                if not _THOUSANDS.fullmatch(cell):
                    certain.add(mark)
                    break
    if len(first) == 2:
        raise ValueError(f"{first[',']} has a comma, but {first['.']} has a point; use one mark")
    usual, mark = "," if delimiter == ";" else ".", next(iter(first), ".")
    if first and mark != usual and mark not in certain:
        raise ValueError(
            f"{first[mark]} may be a decimal or a number of thousands; "
            f"if it is a decimal, pass --decimal '{mark}'"
        )
    return mark


def parse_column(
    column: Sequence[str], comma: bool, gaps: bool, at: Callable[..., str]
) -> np.ndarray:
    """The numbers of a known column. `at` gives the place of a row, for a message."""
    values = np.empty(len(column))
    for row, cell in enumerate(column):
        try:
            if comma and "." in cell:
                raise ValueError(f"{cell!r} has a point, but the decimal mark is a comma")
            values[row] = parse_number(cell.replace(",", ".") if comma else cell)
        except ValueError as error:
            if not (gaps and cell.lower() in _GAPS):
                raise ValueError(f"{at(row)}: {error if cell else 'the cell is empty'}") from None
            values[row] = np.nan
    return values


def parse_extra(column: Sequence[str], comma: bool) -> np.ndarray:
    """Numbers if nothing would be lost that way, as leading zeros would; otherwise text."""
    cells = [cell.replace(",", ".") for cell in column] if comma else column
    if all(re.fullmatch(r"-?(0|[1-9]\d{0,14})", cell, re.ASCII) for cell in cells):
        return np.array([int(cell) for cell in cells])
    decimal = r"[-−]?(0|[1-9]\d{0,14})(\.\d+([eEdD][+\-−]?\d+)?)?"
    if all(re.fullmatch(decimal, cell, re.ASCII) for cell in cells):
        return np.array([parse_number(cell) for cell in cells])
    return np.array(column, dtype=object)
