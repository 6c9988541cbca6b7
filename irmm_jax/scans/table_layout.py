"""Where the header, the rows and the cells of a table lie among its lines."""

import csv
import re
from collections.abc import Iterator, Mapping
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from .spelling import canonical

_HEADER_WITHIN = 500  # lines that are not empty
_DELIMITERS = ("\t", ";", ",", "|", " ")
_COMMENT = ("#", "%", "!", "//")
_SPREADSHEET_ERROR = re.compile(r"\s*#(N/A|NAME\?|[A-Z/0]+!)")


class Header(NamedTuple):
    """The line that names the columns."""

    line: int  # its index among all lines
    delimiter: str
    cells: list[str]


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


def find_header(path: Path, lines: list[str], spelling: Mapping[str, str]) -> Header:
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
                best, best_score = Header(i, delimiter, cells), score
    if best is None:
        wanted = ", ".join(islice(dict.fromkeys(spelling.values()), 6))
        raise ValueError(f"{path}, line {filled[0] + 1}: no header names a column such as {wanted}")
    return best


def read_rows(
    path: Path, lines: list[str], header: Header, names: list[str | None]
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
            split_numbers = delimiter == "," and cells[width:]
            hint = "; decimal commas need another separator" if split_numbers else ""
            raise ValueError(
                f"{path}, line {number}, column {min(len(cells), width) + 1}: {len(cells)} cells, "
                f"but the header on line {header.line + 1} has {needed}{hint}"
            )
        yield number, cells[:width] + [""] * (width - len(cells))
