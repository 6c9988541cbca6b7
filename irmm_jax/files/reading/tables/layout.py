"""Detection of a table's header line and of its delimiter."""

import csv
import re
from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from ..text import lines_of
from .headings import Vocabulary

MOST_COLUMNS = 2000
_HEADER_WITHIN = 500  # lines that are not empty
_DELIMITERS = ("\t", ";", ",", "|", " ")
COMMENT = ("#", "%", "!", "//")
_SPREADSHEET_ERROR = re.compile(r"\s*#(N/A|NAME\?|[A-Z/0]+!)")
NUMBER = re.compile(r"\(?[+\-−–]?[.,]?\d")
_UNIT = re.compile(
    r"[(\[].*[)\]]|[-–—%°]*|units?:?|none|dimensionless|a\.?u\.?|rad|deg|min|[µμumnpkcMG]?"
    r"(m|s|g|J|K|N|Pa|Hz|eV)\^?[\d²³]?([/·* ]\S+)?|1/s|rad/s",
    re.IGNORECASE,
)


class Header(NamedTuple):
    """The line that names the columns."""

    line: int  # its number
    delimiter: str
    cells: list[str]
    last: int  # the number of its last line, as a heading may be wrapped


def split(line: str, delimiter: str) -> list[str]:
    """Split a line into stripped cells."""
    if delimiter == " ":
        line = " ".join(line.split())
    if '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    else:
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]


def is_blank(line: str) -> bool:
    """Return whether no cell holds anything."""
    return not line.strip(' \t;,|"\u00a0')


def is_comment(line: str) -> bool:
    """Return whether a line begins with a comment mark."""
    return line.lstrip().startswith(COMMENT) and not _SPREADSHEET_ERROR.match(line)


def is_open(line: str, delimiters: str) -> bool:
    """Return whether a line ends inside a quoted cell, which may hold line breaks."""
    return line.count('"') % 2 == 1 and bool(re.search(rf'(^|[{delimiters}])\s*+"', line))


class _Score(NamedTuple):
    """How much a line resembles the header. Scores compare field by field, in this order."""

    has_numbers_below: bool = False
    known_columns: int = 0
    matches_width: bool = False  # of the first row below
    is_not_comment: bool = False


def _score(
    line: str, cells: list[str], delimiter: str, below: list[str], vocabulary: Vocabulary
) -> _Score:
    """Rate a line, split into these cells, as the header of the lines `below` it."""
    headings = enumerate(cells[:MOST_COLUMNS])
    known = [k for k, x in headings if not NUMBER.match(x) and vocabulary.knows(x)]
    if not known:
        return _Score()
    rows = [split(x, delimiter) for x in below[:2]]
    rows = rows[1:] if rows and are_units(rows[0], known) else rows[:1]
    has_numbers = any(k < len(row) and NUMBER.match(row[k]) for row in rows for k in known)
    # A title such as "alpha 0.8" names one column, but is no header.
    is_title = delimiter == " " and len(known) == 1 and any(map(NUMBER.match, cells))
    matches_width = any(len(row) == len(cells) for row in rows)
    return _Score(has_numbers and not is_title, len(known), matches_width, not is_comment(line))


def find_header(path: Path, text: str, vocabulary: Vocabulary) -> Header:
    """Find the line that names the most known columns, preferring one with numbers below them."""
    numbered = enumerate(lines_of(text), 1)
    filled = list(islice((x for x in numbered if not is_blank(x[1])), _HEADER_WITHIN))
    if not filled:
        raise ValueError(f"{path} is empty")
    if max(len(line) for _, line in filled) > csv.field_size_limit():
        raise ValueError(f"{path} has a line far too long for a table")
    best, best_score = None, _Score()
    for n, (number, line) in enumerate(filled):
        if best is not None and best_score.has_numbers_below and number > best.last + 20:
            break
        last, below = number, [x for x in filled[n + 1 : n + 60] if not is_comment(x[1])]
        for _ in range(7):
            if below and len(line + below[0][1]) < 10_000 and is_open(line, "".join(_DELIMITERS)):
                last, more = below.pop(0)
                line += " " + more
        for delimiter in _DELIMITERS:
            # numpy.savetxt writes the header as a comment.
            cells = split(line.lstrip(" ").lstrip("#%!/"), delimiter)
            score = _score(line, cells, delimiter, [x for _, x in below[:2]], vocabulary)
            is_settled = best and best.line == number and best_score.has_numbers_below
            if is_settled and best_score.matches_width and not score.matches_width:
                continue  # spaces would only cut a heading such as "Static friction" in two
            # Of several equally good comments, the last is nearest to the rows.
            is_better = score > best_score or (score == best_score and not score.is_not_comment)
            if score.known_columns and is_better:
                best, best_score = Header(number, delimiter, cells, last), score
    best = (
        best
        if best and best_score.has_numbers_below
        else _numbered_header(filled, vocabulary) or best
    )
    if best is None:
        wanted, first = ", ".join(vocabulary.known[:6]), vocabulary.known[0]
        raise ValueError(
            f"{path}, line {filled[0][0]}: no header names a column such as {wanted}; "
            f"--column NAME=HEADING takes any other heading, and --column {first}=2 the second "
            "column"
        )
    if len(best.cells) > MOST_COLUMNS:
        raise ValueError(f"{path} has more than the limit of {MOST_COLUMNS:,} columns")
    return best


def _numbered_header(filled: list[tuple[int, str]], vocabulary: Vocabulary) -> Header | None:
    """Make a header of column numbers for the first row, if the user chose columns by number."""
    indices = [
        int(x) - 1 for text in vocabulary.chosen.values() if (x := text.lstrip("-")).isdecimal()
    ]
    for number, line in filled if indices else ():
        for delimiter in () if is_comment(line) else _DELIMITERS:
            cells = split(line, delimiter)
            wanted = [cells[k] for k in indices if k < len(cells)]
            is_row = all(NUMBER.match(x) and not re.search(r"\d\s+[-+\d]", x) for x in wanted)
            if is_row and (len(cells) > 1 or delimiter == " ") and len(wanted) == len(indices):
                return Header(
                    number, delimiter, [str(k + 1) for k in range(len(cells))], number - 1
                )
    return None


def are_units(cells: Sequence[str], known: Sequence[int]) -> bool:
    """Return whether the row below the header holds units, and not a material without values."""
    named = [cells[k] for k in (0, *known) if k < len(cells)]
    numbers = any(NUMBER.match(x) and not _UNIT.fullmatch(x) for x in cells)
    return not numbers and all(map(_UNIT.fullmatch, named))
