"""Conversion of a table's cells to numbers.

A column is kept as a few long texts until then, since a string for each cell takes ten times the
memory.
"""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from ....core.numerals import parse_measured, parse_number

_END = "\0"  # of a cell; no text file has it
_GAPS = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "–", "—"}
_THOUSANDS = re.compile(r"[+\-−]?[1-9]\d{0,2}[.,]\d{3}")
_PLAIN = re.compile(r"[0-9.eE+\-\0]*+")
_WHOLE = re.compile(r"(?:-?(?:0|[1-9]\d{0,14})\0)*+", re.ASCII)
_DECIMAL = re.compile(
    r"(?:[-−]?(?:0|[1-9]\d{0,14})(?:\.\d++(?:[eEdD][+\-−]?\d++)?)?\0)*+", re.ASCII
)


class TextColumn:
    """The cells under one heading."""

    def __init__(self) -> None:
        self.texts: list[str] = []
        self.size = 0

    def extend(self, cells: Sequence[str]) -> None:
        """Add a batch of cells."""
        self.texts.append(_END.join(cells) + _END)
        self.size += len(cells)

    def batches(self, comma: bool = False) -> Iterator[tuple[int, str, list[str]]]:
        """Yield each batch's first row, text and cells. With `comma`, commas become points."""
        row = 0
        for text in self.texts:
            text = text.replace(",", ".") if comma else text
            yield row, text, (cells := text.split(_END)[:-1])
            row += len(cells)

    def containing(self, mark: str) -> Iterator[tuple[int, str]]:
        """Yield the row and the text of each cell that contains this mark."""
        for first, _, cells in self.batches() if any(mark in x for x in self.texts) else ():
            yield from (pair for pair in enumerate(cells, first) if mark in pair[1])

    def numbers(
        self, comma: bool, gaps: bool, at: Callable[[int], str]
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Parse the values, and the errors if any cell has one. `at` locates a row for messages."""
        for row, cell in self.containing(".") if comma else ():
            raise ValueError(f"{at(row)}: {cell!r} has a point, but the decimal mark is a comma")
        values, errors = np.empty(self.size), None
        for first, text, cells in self.batches(comma):
            if (plain := _plain(text, cells)) is not None:
                values[first : first + len(cells)] = plain
                continue
            for row, cell in enumerate(cells, first):
                try:
                    gap = gaps and cell.lower() in _GAPS
                    values[row], error = (np.nan, np.nan) if gap else parse_measured(cell)
                except ValueError as cause:
                    raise ValueError(
                        f"{at(row)}: {cause if cell else 'the cell is empty'}"
                    ) from None
                if error == error:
                    errors = np.full(self.size, np.nan) if errors is None else errors
                    errors[row] = error
        return values, errors

    def kept(self, comma: bool) -> np.ndarray:
        """Convert to numbers if that loses nothing, such as leading zeros, or else to text."""
        for pattern, kind in ((_WHOLE, int), (_DECIMAL, float)):
            if all(pattern.fullmatch(text) for _, text, _ in self.batches(comma)):
                converted = np.empty(self.size, kind)
                for first, text, cells in self.batches(comma):
                    plain = _plain(text, cells)
                    converted[first : first + len(cells)] = (
                        list(map(parse_number, cells)) if plain is None else plain
                    )
                return converted
        converted = np.empty(self.size, object)
        for first, _, cells in self.batches():
            shared: dict[str, str] = {}
            converted[first : first + len(cells)] = [shared.setdefault(x, x) for x in cells]
        return converted


def _plain(text: str, cells: list[str]) -> np.ndarray | None:
    """Parse all cells at once if they are plain decimals, or return None."""
    try:
        return np.array(cells, float) if _PLAIN.fullmatch(text) else None
    except ValueError:
        return None


def decimal_mark(columns: Mapping[int, TextColumn], delimiter: str, at: Callable[..., str]) -> str:
    """Detect the decimal mark. Raise `ValueError` if it could be a thousands separator."""
    first: dict[str, str] = {}
    certain = set()
    for k, column in columns.items():
        for mark in ".,":
            for row, cell in column.containing(mark):
                if mark not in first:
                    first[mark] = f"{at(row, k)}: {cell!r}"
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
