"""The one reader of tables: CSV, TSV or columns set apart by spaces, with one header."""

import csv
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .text import canonical, misspelling_of, parse_number, read_text

SIZE_LIMIT = 128 * 2**20
_HEADER_WITHIN = 500  # lines that are not empty
_DELIMITERS = ("\t", ";", ",", "|", " ")
_COMMENT = ("#", "%", "!", "//")
_SPREADSHEET_ERROR = re.compile(r"\s*#(N/A|NAME\?|[A-Z/0]+!)")
_SUMMARIES = {"total", "totals", "sum", "mean", "average"}
_GAPS = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--"}
_THOUSANDS = re.compile(r"[+\-−]?[1-9]\d{0,2}[.,]\d{3}")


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


class _Header(NamedTuple):
    line: int  # its index among all lines
    delimiter: str
    cells: list[str]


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
    header = _find_header(path, lines, spelling)
    names = _names(f"{path}, line {header.line + 1}", header.cells, spelling, harmless)
    numbered = list(_rows(path, lines, header, names))
    if not numbered:
        raise ValueError(f"{path} has no rows below its header on line {header.line + 1}")

    places, rows = zip(*numbered, strict=True)
    if rows[-1][0].lower().rstrip(":") in _SUMMARIES:
        raise ValueError(f"{path}, line {places[-1]}, column 1: remove this row of totals")
    columns = list(zip(*rows, strict=True))
    numeric = {k: columns[k] for k, name in enumerate(names) if name}

    def at(row: int, k: int) -> str:
        return f"{path}, line {places[row]}, column {k + 1} ({header.cells[k]})"

    comma = (decimal or _decimal_mark(numeric, header.delimiter, at)) == ","
    numbers, extras = {}, {}
    for k, (name, heading, column) in enumerate(zip(names, header.cells, columns, strict=True)):
        if name:
            numbers[name] = _parse_column(column, comma, gaps, partial(at, k=k))
        elif heading or any(column):
            extras[heading or f"column_{k + 1}"] = _extra(column, comma)
    return Table(numbers, extras, path, places)


def table_of(columns: Mapping[str, Sequence], known: Sequence[str]) -> Table:
    """The same from columns in memory, such as a dict or a DataFrame."""
    given = {str(heading): np.asarray(columns[heading]) for heading in columns}
    if len({x.shape for x in given.values()}) != 1 or next(iter(given.values())).ndim != 1:
        raise ValueError("points must be columns of one length")
    names = _names("points", list(given), {name: name for name in known})
    numbers = {name: x for name, x in zip(names, given.values(), strict=True) if name}
    if not numbers or not len(next(iter(numbers.values()))):
        raise ValueError(f"points must have rows, and columns among {', '.join(known)}")
    others = ((h, x) for name, (h, x) in zip(names, given.items(), strict=True) if not name)
    return Table(numbers, {h: x if x.dtype.kind in "fiu" else x.astype(str) for h, x in others})


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = re.sub(r"\s+", " ", line.strip())
    if '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]


def _is_blank(line: str) -> bool:
    return not line.strip(' \t;,|"\u00a0')


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith(_COMMENT) and not _SPREADSHEET_ERROR.match(line)


def _find_header(path: Path, lines: list[str], spelling: Mapping[str, str]) -> _Header:
    """The line that names the most known columns and, best of all, has numbers beneath them."""
    filled = list(islice((i for i, x in enumerate(lines) if not _is_blank(x)), _HEADER_WITHIN))
    if not filled:
        raise ValueError(f"{path} is empty")
    if max(len(lines[i]) for i in filled) > csv.field_size_limit():
        raise ValueError(f"{path} has a line far too long for a table")
    best, best_score = None, (False, 0, False, False)
    for n, i in enumerate(filled):
        below = next((lines[j] for j in filled[n + 1 :] if not _is_comment(lines[j])), "")
        for delimiter in _DELIMITERS:
            # numpy.savetxt writes the header as a comment.
            cells = _split(lines[i].lstrip(" ").lstrip("#%!/"), delimiter)
            found = [k for k, cell in enumerate(cells) if canonical(cell) in spelling]
            row = _split(below, delimiter) if found else []
            fed = any(k < len(row) and re.match(r"[+\-−–]?[.,]?\d", row[k]) for k in found)
            score = fed, len(found), len(row) == len(cells), not _is_comment(lines[i])
            if found and (score > best_score or (score == best_score and not score[3])):
                best, best_score = _Header(i, delimiter, cells), score
    if best is None:
        wanted = ", ".join(islice(dict.fromkeys(spelling.values()), 6))
        raise ValueError(f"{path}, line {filled[0] + 1}: no header names a column such as {wanted}")
    return best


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


def _rows(
    path: Path, lines: list[str], header: _Header, names: list[str | None]
) -> Iterator[tuple[int, list[str]]]:
    """Each row with its line number, padded to the width of the header."""
    width, delimiter = len(names), header.delimiter
    needed = max(k + 1 for k, cell in enumerate(header.cells) if cell)
    remaining = enumerate(lines[header.line + 1 :], header.line + 2)
    for number, line in remaining:
        if _is_blank(line):
            continue
        if _is_comment(line):
            cells = _split(line, delimiter) if '"' not in line else []
            if not names[0] and len(cells) == width > 1 and re.match(r"\W+\w", cells[0].split()[0]):
                raise ValueError(
                    f"{path}, line {number}, column 1: {cells[0]!r} may be a name or begin a "
                    "comment; put a name in quotes, and a space after a comment's mark"
                )
            continue
        while line.count('"') % 2 and re.search(rf'(^|{re.escape(delimiter)})\s*"', line):
            _, more = next(remaining, (0, None))  # a quoted cell may hold line breaks
            if more is None or len(line) + len(more) >= csv.field_size_limit():
                raise ValueError(f"{path}, line {number}: a quotation mark is never closed")
            line += "\n" + more
        if names[-1] or delimiter == " ":
            line = re.sub(r'\s+#[^"\t;,]*$', "", line) if "#" in line else line
        try:
            cells = _split(line, delimiter)
        except csv.Error as error:
            raise ValueError(f"{path}, line {number}: {error}") from None
        if any(cells[width:]) or len(cells) < needed:
            hint = (
                "; decimal commas need another separator"
                if delimiter == "," and cells[width:]
                else ""
            )
            raise ValueError(
                f"{path}, line {number}, column {min(len(cells), width) + 1}: {len(cells)} cells, "
                f"but the header on line {header.line + 1} has {needed}{hint}"
            )
        yield number, cells[:width] + [""] * (width - len(cells))


def _decimal_mark(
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


def _parse_column(
    column: Sequence[str], comma: bool, gaps: bool, at: Callable[..., str]
) -> np.ndarray:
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


def _extra(column: Sequence[str], comma: bool) -> np.ndarray:
    """Numbers if nothing would be lost that way, as leading zeros would; otherwise text."""
    cells = [cell.replace(",", ".") for cell in column] if comma else column
    if all(re.fullmatch(r"-?(0|[1-9]\d{0,14})", cell, re.ASCII) for cell in cells):
        return np.array([int(cell) for cell in cells])
    decimal = r"[-−]?(0|[1-9]\d{0,14})(\.\d+([eEdD][+\-−]?\d+)?)?"
    if all(re.fullmatch(decimal, cell, re.ASCII) for cell in cells):
        return np.array([parse_number(cell) for cell in cells])
    return np.array(column, dtype=object)
