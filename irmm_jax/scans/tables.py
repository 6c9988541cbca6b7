"""The one reader of tables: CSV, TSV or columns set apart by spaces, with one header."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from ..model.checks import require_unmasked
from .spelling import canonical, misspelling_of
from .table_columns import decimal_mark, parse_column, parse_extra
from .table_layout import find_header, read_rows
from .text import read_text

SIZE_LIMIT = 128 * 2**20
_SUMMARIES = {"total", "totals", "sum", "mean", "average"}


@dataclass(frozen=True)
class Table:
    """Columns of equal length."""

    numbers: dict[str, np.ndarray]  # the known columns, under their proper names
    extras: dict[str, np.ndarray]  # the others, under their own headings
    path: Path | None = None
    lines: Sequence[int] = ()  # of each row in the file

    def __len__(self) -> int:
        return len(next(iter(self.numbers.values())))

    def where(self, row: int) -> str:
        """The place of a row, for a message."""
        return f"{self.path}, line {self.lines[row]}" if self.path else f"points, row {row}"


def read_table(
    path: str | Path,
    known: Sequence[str],
    synonyms: Mapping[str, str] | None = None,
    gaps: bool = False,
    encoding: str | None = None,
    decimal: str | None = None,
    harmless: Sequence[str] = (),
) -> Table:
    """Read the `known` columns as numbers, in which `gaps` become NaN, and keep the others.

    Another heading that resembles an absent known one is refused, unless it is `harmless`.
    """
    path = Path(path)
    lines = read_text(path, SIZE_LIMIT, encoding).split("\n")
    spelling = dict(synonyms or {}) | {name: name for name in known}
    header = find_header(path, lines, spelling)
    names = _names(f"{path}, line {header.line + 1}", header.cells, spelling, harmless)
    numbered = list(read_rows(path, lines, header, names))
    if not numbered:
        raise ValueError(f"{path} has no rows below its header on line {header.line + 1}")

    places, rows = zip(*numbered, strict=True)
    if rows[-1][0].lower().rstrip(":") in _SUMMARIES:
        raise ValueError(f"{path}, line {places[-1]}, column 1: remove this row of totals")
    columns = list(zip(*rows, strict=True))
    numeric = {k: columns[k] for k, name in enumerate(names) if name}

    def at(row: int, k: int) -> str:
        return f"{path}, line {places[row]}, column {k + 1} ({header.cells[k]})"

    comma = (decimal or decimal_mark(numeric, header.delimiter, at)) == ","
    numbers, extras = {}, {}
    for k, (name, heading, column) in enumerate(zip(names, header.cells, columns, strict=True)):
        if name:
            numbers[name] = parse_column(column, comma, gaps, partial(at, k=k))
        elif heading or any(column):
            extras[heading or f"column_{k + 1}"] = parse_extra(column, comma)
    return Table(numbers, extras, path, places)


def table_of(columns: Mapping[str, Sequence], known: Sequence[str]) -> Table:
    """The same from columns in memory, such as a dict or a DataFrame."""
    for heading in columns:
        require_unmasked(str(heading), columns[heading])
    given = {str(heading): np.asarray(columns[heading]) for heading in columns}
    if len({x.shape for x in given.values()}) != 1 or next(iter(given.values())).ndim != 1:
        raise ValueError("points must be columns of one length")
    names = _names("points", list(given), {name: name for name in known})
    numbers = {name: x for name, x in zip(names, given.values(), strict=True) if name}
    if not numbers or not len(next(iter(numbers.values()))):
        raise ValueError(f"points must have rows, and columns among {', '.join(known)}")
    others = ((h, x) for name, (h, x) in zip(names, given.items(), strict=True) if not name)
    return Table(numbers, {h: x if x.dtype.kind in "fiu" else x.astype(str) for h, x in others})


def _names(
    where: str, headings: Sequence[str], spelling: Mapping[str, str], harmless: Sequence[str] = ()
) -> list[str | None]:
    """The proper name of each known column."""
    names = [spelling.get(canonical(heading)) for heading in headings]
    absent = [name for name in spelling.values() if name not in names]
    for k, (heading, name) in enumerate(zip(headings, names, strict=True)):
        at = f"{where}, column {k + 1}"
        if heading and (name in names[:k] if name else heading in headings[:k]):
            raise ValueError(f"{at}: {name or heading} heads two columns")
        short = {"x": "spin", "k": "kappa", "kap": "kappa"}.get(canonical(heading))
        meant = short if short in absent else misspelling_of(canonical(heading), absent)
        if meant and not name and canonical(heading) not in harmless:
            raise ValueError(
                f"{at}: {heading!r} looks like a misspelling of {meant}; "
                "correct it, or give it a name that is clearly something else"
            )
    return names
