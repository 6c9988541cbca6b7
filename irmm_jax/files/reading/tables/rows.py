"""Separation of a table's rows from units, comments and footnotes."""

import csv
import logging
import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from pathlib import Path

from ....core.numerals import FOOTNOTE_MARKS, PLUS_MINUS
from ..text import lines_of
from .headings import Role
from .layout import COMMENT, NUMBER, Header, are_units, is_blank, is_comment, is_open, split

Lines = Iterator[tuple[int, str]]  # each with its number

_BATCH_CELLS = 2**15
_NOTE = re.compile(rf"[{FOOTNOTE_MARKS}]|(notes?|sources?)\b|\S+\s+\S+\s+\S", re.IGNORECASE)

_log = logging.getLogger("irmm_jax")


class Rows:
    """The rows below a header, as batches of columns."""

    def __init__(self, path: Path, text: str, header: Header, roles: list[Role | None]) -> None:
        self.path, self.header, self.roles = path, header, roles
        self.lines = islice(enumerate(lines_of(text), 1), header.last, None)
        self.known = [k for k, role in enumerate(roles) if role]
        self.units = [""] * len(roles)
        self._begun = self._after_blank = False
        self._note: int | None = None  # the line on which the footnotes began

    def __iter__(self) -> Iterator[tuple[Sequence[int], list[Sequence[str]]]]:
        """Yield the line numbers and the columns of each batch of rows."""
        size = _BATCH_CELLS // len(self.roles)
        while batch := list(islice(self.lines, size)):
            inside = self._begun and self._note is None and len(batch) == size
            if inside and (columns := self._plain([line for _, line in batch])):
                self._after_blank = False
                yield range(batch[0][0], batch[-1][0] + 1), columns
            elif rows := list(self._one_by_one(iter(batch))):
                numbers, cells = zip(*rows, strict=True)
                yield numbers, list(zip(*cells, strict=True))
        if self._note is not None:
            _log.info(f"{self.path}: the text from line {self._note} on was read as a footnote.")

    def _plain(self, lines: list[str]) -> list[Sequence[str]] | None:
        """Split a batch into columns at once if every line is a plain full row, or return None."""
        block, width, delimiter = "\n".join(lines), len(self.roles), self.header.delimiter
        if any(mark in block for mark in ('"', *COMMENT)):
            return None
        if delimiter == " ":
            cells, widths = block.split(), {len(line.split()) for line in lines}
        else:
            cells = block.replace("\n", delimiter).split(delimiter)
            widths = {line.count(delimiter) + 1 for line in lines}
            cells = cells if block.isascii() and " " not in block else list(map(str.strip, cells))
        columns: list[Sequence[str]] = [cells[k::width] for k in range(width)]
        return (
            columns if widths == {width} and not any("" in columns[k] for k in self.known) else None
        )

    def _one_by_one(self, batch: Lines) -> Iterator[tuple[int, list[str]]]:
        width = len(self.roles)
        for number, line in batch:
            if is_blank(line):
                self._after_blank = True
                continue
            if is_comment(line):
                self._require_no_name(number, line)
                continue
            cells = self._cells(number, line, chain(batch, self.lines))
            padded = cells[:width] + [""] * (width - len(cells))
            first, self._begun = not self._begun, True
            if first and are_units(cells, self.known):
                self.units = [x.strip("()[] ") for x in padded]
                _log.info(f"{self.path}: line {number} was read as units.")
            elif first and self._is_trackmates_heading(cells):
                self._begun = False
            elif not first and self._is_note(cells):
                self._note = self._note or number
            elif self._note is not None:
                raise ValueError(
                    f"{self.path}, line {self._note}: text among the rows must begin with #"
                )
            else:
                self._require_width(number, cells)
                yield number, padded
            self._after_blank = False

    def _cells(self, number: int, line: str, rest: Lines) -> list[str]:
        delimiter = self.header.delimiter
        while '"' in line and is_open(line, delimiter):
            _, more = next(rest, (0, None))
            if more is None or len(line) + len(more) >= csv.field_size_limit():
                raise ValueError(f"{self.path}, line {number}: a quotation mark is never closed")
            line += "\n" + more
        if "#" in line and (self.roles[-1] or delimiter == " "):
            line = re.sub(r'(?<=\s)#[^"\t;,]*+$', "", line)
        if delimiter == " ":
            line = "±".join(part.strip() for part in PLUS_MINUS.split(line))
        try:
            return split(line, delimiter)
        except csv.Error as error:
            raise ValueError(f"{self.path}, line {number}: {error}") from None

    def _is_trackmates_heading(self, cells: list[str]) -> bool:
        """Return whether a row is one of the further heading rows that TrackMate writes."""
        is_trackmate = "position_x" in map(str.lower, self.header.cells)
        return is_trackmate and not any(NUMBER.match(x) for x in cells)

    def _is_note(self, cells: list[str]) -> bool:
        """Return whether a row is prose, with no number where the numbers go."""
        prose = " ".join(filter(None, cells))
        if self.header.delimiter == " " and len(cells) != len(self.roles):
            numbers = sum(bool(NUMBER.match(x)) for x in cells) >= len(cells) / 2
        else:
            numbers = any(
                k < len(cells) and NUMBER.match(cells[k]) and not re.search("[a-z]{3}", cells[k])
                for k in self.known
            )
        apart = self._note is not None or (self._after_blank and " " in prose)
        full = self.header.delimiter != " " and all(k < len(cells) and cells[k] for k in self.known)
        return not numbers and (apart or (not full and bool(_NOTE.match(prose))))

    def _require_no_name(self, number: int, line: str) -> None:
        """Raise `ValueError` if a comment could be a row whose name begins with a mark."""
        cells = split(line, self.header.delimiter) if '"' not in line else []
        if (
            not self.roles[0]
            and len(cells) == len(self.roles) > 1
            and re.match(r"\W+\w", cells[0].split()[0])
        ):
            raise ValueError(
                f"{self.path}, line {number}, column 1: {cells[0]!r} may be a name or begin a "
                "comment; put a name in quotes, and a space after a comment's mark"
            )

    def _require_width(self, number: int, cells: list[str]) -> None:
        header, width = self.header, len(self.roles)
        needed = width - next(k for k, cell in enumerate(reversed(header.cells)) if cell)
        if any(cells[width:]) or len(cells) < needed:
            split_numbers = header.delimiter == "," and cells[width:]
            hint = "; decimal commas need another separator" if split_numbers else ""
            raise ValueError(
                f"{self.path}, line {number}, column {min(len(cells), width) + 1}: {len(cells)} "
                f"cells, but the header on line {header.line} has {needed}{hint}"
            )
