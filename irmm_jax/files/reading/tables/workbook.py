"""A sheet of an Excel workbook, as the text that it would give if it were saved as CSV."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Callable
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from .layout import MOST_COLUMNS

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.cell import Cell
    from openpyxl.worksheet.worksheet import Worksheet

UNPACKED_LIMIT = 64 * 2**20
_MOST_ROWS = 2**20  # as in Excel
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_NOT_COMPUTED = re.compile(rb'fullCalcOnLoad="(?:1|true)"')
# In a number's format: text that is shown as it is, then padding, colours and conditions.
_LITERAL, _UNSEEN = re.compile(r'"[^"]*"|\\.'), re.compile(r"[_*].|\[[^\]]*\]")


class Sheet(NamedTuple):
    """A sheet's name, its text, and its formulas that no spreadsheet has computed."""

    name: str
    text: str
    uncomputed: list[tuple[int, int, str]]  # the line from 1, the column from 0, and as in "B3"


def is_workbook(raw: bytes) -> bool:
    """Return whether these are the bytes of a .xlsx file."""
    return raw.startswith(b"PK\x03\x04") and b"xl/workbook.xml" in raw


def read_sheet(
    path: Path, raw: bytes, wanted: str | int | None, holds_table: Callable[[str], bool]
) -> Sheet:
    """Read the sheet of this name or number; by default the only visible one with such a table."""
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:  # which yields no more than it declares
            size = sum(entry.file_size for entry in archive.infolist())
            if size <= UNPACKED_LIMIT:
                with warnings.catch_warnings(action="ignore"):  # of styles that are not read
                    names, sheets = _sheets(raw, archive, wanted)
    except Exception as error:  # the library raises whatever its parsers do
        raise ValueError(f"{path} is not a workbook that can be read: {error}") from error
    if size > UNPACKED_LIMIT:
        raise ValueError(
            f"{path} unpacks past the limit of {UNPACKED_LIMIT // 2**20} MiB; save it as CSV"
        )
    tables = (
        sheets if len(sheets) == 1 else [x for x in sheets if holds_table(x.text)] or sheets[:1]
    )
    if len(tables) != 1:
        missing = "no visible sheet" if wanted is None else f"no sheet {wanted!r}"
        cause, choices = (
            ("several sheets with a table", [x.name for x in tables])
            if tables
            else (missing, names)
        )
        raise ValueError(f"{path} has {cause}; pass --sheet with one of {', '.join(choices)}")
    return tables[0]


def _sheets(
    raw: bytes, archive: zipfile.ZipFile, wanted: str | int | None
) -> tuple[list[str], list[Sheet]]:
    """Return the names of all the sheets, and the contents of those that may be meant."""
    import openpyxl

    def opened(values: bool) -> "Workbook":
        return openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=values)

    sheets = {x.title: x for x in opened(values=True).worksheets}
    if wanted is None:
        chosen = [name for name, x in sheets.items() if x.sheet_state == "visible"]
    else:
        chosen = [name for name in sheets if name.casefold() == str(wanted).casefold()]
        chosen = chosen or [name for n, name in enumerate(sheets, 1) if str(n) == str(wanted)]
    parts = (name for name in archive.namelist() if "worksheets/" in name)
    formulas = (
        opened(values=False) if any(_FORMULA.search(archive.read(x)) for x in parts) else None
    )
    # XlsxWriter, which pandas prefers, gives each formula the value 0 and asks for a recalculation.
    blanks = (None, 0) if _NOT_COMPUTED.search(archive.read("xl/workbook.xml")) else (None,)
    tables = [
        Sheet(x, _text(sheets[x]), _uncomputed(sheets[x], formulas[x], blanks) if formulas else [])
        for x in chosen
    ]
    return list(sheets), tables


def _uncomputed(
    values: "Worksheet", formulas: "Worksheet", blanks: tuple
) -> list[tuple[int, int, str]]:
    formulas.reset_dimensions()
    return [
        (written.row, written.column - 1, written.coordinate)
        for rows in zip(values.iter_rows(), formulas.iter_rows(), strict=True)
        for cell, written in zip(*rows, strict=True)
        if written.data_type == "f" and cell.data_type == "n" and cell.value in blanks
    ]


def _text(sheet: "Worksheet") -> str:
    """Return the sheet's rows, with tabs between the cells."""
    sheet.reset_dimensions()  # which other programs often state wrongly
    text, width = io.StringIO(), 0
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    for number, row in enumerate(sheet.iter_rows()):
        cells = list(map(_shown, row[: MOST_COLUMNS + 1]))
        width = max(width, len(cells))
        writer.writerow(cells + [None] * (width - len(cells)) if cells else [])
        if number > _MOST_ROWS or text.tell() > UNPACKED_LIMIT:
            raise ValueError("its cells lie too far apart")
    return text.getvalue()


def _shown(cell: "Cell") -> object:
    """Return a cell as displayed, but at full precision. A formula gives its cached value."""
    if isinstance(value := cell.value, str | bool):
        return " ".join(value.split()) if isinstance(value, str) else str(value).upper()
    if not isinstance(value, int | float) or (style := cell.number_format) == "General":
        return value
    sections = _UNSEEN.sub("", style).split(";")
    style = sections[min(int(value < 0), len(sections) - 1)]
    if "%" in _LITERAL.sub("", style):
        return f"{Decimal(repr(value)).scaleb(2):f}%"
    if "%" in style:
        return f"{value}%"
    return f"{value:0{len(style)}d}" if isinstance(value, int) and set(style) == {"0"} else value
