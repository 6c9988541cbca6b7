"""A sheet of an Excel workbook, as the text that the other readers take."""

import csv
import io
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .layout import MOST_COLUMNS

UNPACKED_LIMIT = 64 * 2**20
_MOST_ROWS = 2**20  # as in Excel


def is_workbook(raw: bytes) -> bool:
    """Whether these are the bytes of a .xlsx file."""
    return raw.startswith(b"PK\x03\x04") and b"xl/workbook.xml" in raw


def sheet_text(
    path: Path, raw: bytes, sheet: str | int | None, holds_table: Callable[[str], bool]
) -> str:
    """The sheet of that name or number; by default the only one that holds such a table."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:  # which yields no more than it declares
            size = sum(entry.file_size for entry in archive.infolist())
        if size <= UNPACKED_LIMIT:
            with warnings.catch_warnings(action="ignore"):  # of styles, which are not read
                book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
                sheets = {x.title: x for x in book.worksheets}
                names = _chosen(list(sheets), sheet)
                texts = {name: _text(sheets[name]) for name in names}
    except Exception as error:  # the library raises whatever its parsers do
        raise ValueError(f"{path} is not a workbook that can be read: {error}") from error
    if size > UNPACKED_LIMIT:
        raise ValueError(
            f"{path} unpacks past the limit of {UNPACKED_LIMIT // 2**20} MiB; save it as CSV"
        )
    tables = names if len(names) == 1 else [x for x in names if holds_table(texts[x])] or names[:1]
    if len(tables) != 1:
        cause = "several sheets with a table" if tables else f"no sheet {sheet!r}"
        raise ValueError(
            f"{path} has {cause}; pass --sheet with one of {', '.join(tables or sheets)}"
        )
    return texts[tables[0]]


def _chosen(names: list[str], sheet: str | int | None) -> list[str]:
    if sheet is None:
        return names
    named = [name for name in names if name.casefold() == str(sheet).casefold()]
    return named or [name for number, name in enumerate(names, 1) if str(number) == str(sheet)]


def _text(sheet: Any) -> str:
    """With tabs between the cells. A number keeps every digit, and a formula gives its value."""
    sheet.reset_dimensions()  # which other programs often state wrongly
    text, width = io.StringIO(), 0
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    for number, row in enumerate(sheet.iter_rows(values_only=True)):
        cells = [" ".join(x.split()) if isinstance(x, str) else x for x in row[: MOST_COLUMNS + 1]]
        width = max(width, len(cells))
        writer.writerow(cells + [None] * (width - len(cells)) if cells else [])
        if number > _MOST_ROWS or text.tell() > UNPACKED_LIMIT:
            raise ValueError("its cells lie too far apart")
    return text.getvalue()
