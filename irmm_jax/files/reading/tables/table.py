"""A table with one header, from CSV, TSV, columns set apart by spaces, or a workbook."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ....core.axes import require_aligned
from ....core.checks import as_real, require_unmasked
from ..spelling import canonical, unit_of
from ..text import decoded, read_bytes
from .columns import TextColumn, decimal_mark
from .headings import Role, Vocabulary
from .layout import Header, find_header
from .logs import is_log, read_log
from .pasted import plain
from .rows import Rows
from .workbook import Sheet, is_workbook, read_sheet

SIZE_LIMIT = 128 * 2**20
_SUMMARIES = {"total", "totals", "sum", "mean", "average"}


class Reading(NamedTuple):
    """The user's options for reading a file."""

    encoding: str | None = None
    decimal: str | None = None
    sheet: str | int | None = None
    columns: Mapping[str, str] = {}  # the heading for a name; a leading minus changes the sign


@dataclass(frozen=True)
class Table:
    """The columns of a table, all of equal length, and their origin."""

    numbers: dict[str, np.ndarray] = field(default_factory=dict)  # the known ones, by proper name
    errors: dict[str, np.ndarray] = field(default_factory=dict)  # theirs; NaN where there is none
    extras: dict[str, np.ndarray] = field(default_factory=dict)  # the others, by heading
    headings: dict[str, str] = field(default_factory=dict)  # of `alpha`, `alpha_error` and so on
    units: dict[str, str] = field(default_factory=dict)
    path: Path | None = None
    lines: Sequence[int] | np.ndarray = ()  # of each row in the file
    sheet: str = ""  # its name, in a workbook
    facts: dict[str, float] = field(default_factory=dict)  # that a log gives beside its rows

    def __len__(self) -> int:
        return len(next(iter(self.numbers.values())))

    def where(self, row: int) -> str:
        """Return the location of a row, for an error message."""
        return f"{self.path}, line {self.lines[row]}" if self.path else f"points, row {row}"

    @property
    def kept(self) -> dict[str, np.ndarray]:
        """The extra columns and the errors, each error under a heading that names its quantity."""
        columns = dict(self.extras)
        for name, errors in self.errors.items():
            heading = self.headings.get(f"{name}_error", "")
            columns[heading if name in canonical(heading) else f"{name}_error"] = errors
        return columns

    def without(self, *names: str) -> "Table":
        """Return the table with these columns moved to the unused extras."""
        numbers = {name: x for name, x in self.numbers.items() if name not in names}
        moved = {self.headings[name]: x for name, x in self.numbers.items() if name in names}
        return replace(self, numbers=numbers, extras=self.extras | moved)

    def account(self) -> str:
        """Describe how each column was read, for the log."""

        def source(name: str) -> str:
            heading = self.headings.get(name, name)
            return "" if heading == name else f" (column {heading!r})"

        read = [
            name
            + source(name)
            + (f" with errors{source(f'{name}_error')}" if name in self.errors else "")
            for name in self.numbers
        ]
        others = f" Not used: {_briefly(list(self.extras), 4)}." if self.extras else ""
        rows = f"{len(self):,} row{'s' * (len(self) > 1)}"
        origin = f" from the sheet {self.sheet!r}" if self.sheet else ""
        return f"Read {rows} of {_briefly(read, 8)}{origin}.{others}"


def _briefly(names: list[str], most: int) -> str:
    """Join names, abbreviating a long list. Columns read under another name come first."""
    if len(names) <= most + 1:
        return ", ".join(names)
    first = sorted(names, key=lambda name: "(column" not in name)[:most]
    return f"{', '.join(first)} and {len(names) - most:,} more"


def read_table(
    path: str | Path,
    known: Sequence[str],
    reading: Reading = Reading(),
    gaps: bool | Sequence[str] = False,
    **words: Any,
) -> Table:
    """Read the `known` columns as numbers, and keep the others.

    `gaps` says whether empty cells become NaN, or in which columns. `words` are the other fields of
    a `Vocabulary`.
    """
    path, vocabulary = Path(path), Vocabulary(known, reading.columns, **words)
    sheet = _sheet(path, vocabulary, reading)
    facts: dict[str, float] = {}
    if is_log(text := plain(sheet.text)):
        text, facts, declared = read_log(path, text)
        is_unsaid = "energy_rot" in known and not reading.columns
        chosen = {x: declared[x] for x in declared.keys() & {"energy_rot"}} if is_unsaid else {}
        vocabulary = replace(vocabulary, harmless=None, chosen={**chosen, **reading.columns})
    sheet = sheet._replace(text=text)
    del text
    header, rows, lines, columns = _cells(path, sheet, vocabulary)
    sheet = sheet._replace(text="")  # which is large

    def at(row: int, k: int) -> str:
        return f"{path}, line {lines[row]}, column {k + 1} ({header.cells[k]})"

    numeric = {k: columns[k] for k in rows.known}
    comma = (reading.decimal or decimal_mark(numeric, header.delimiter, at)) == ","
    table = Table(path=path, lines=lines, sheet=sheet.name, facts=facts)
    for k in sorted(numeric, key=lambda k: rows.roles[k].is_error):  # type: ignore[union-attr]
        role, unit = rows.roles[k], rows.units[k] or unit_of(header.cells[k])
        assert role is not None
        has_gaps = gaps if isinstance(gaps, bool) else role.name in gaps
        values, errors = columns[k].numbers(comma, has_gaps or role.is_error, partial(at, k=k))
        signed = any(columns[k].containing("%"))
        if unit == "%" and not signed:
            values, errors = values / 100, None if errors is None else errors / 100
        _enter(table, role, header.cells[k], "%" if signed else unit, values, errors)
    for k, (heading, column) in enumerate(zip(header.cells, columns, strict=True)):
        if k not in numeric and (heading or any(x.strip("\0") for x in column.texts)):
            name = heading if heading and heading not in table.extras else f"column_{k + 1}"
            table.extras[name] = column.kept(comma)
    return _checked(table)


def _cells(
    path: Path, sheet: Sheet, vocabulary: Vocabulary
) -> tuple[Header, Rows, np.ndarray, list[TextColumn]]:
    header = find_header(path, text := sheet.text, vocabulary)
    roles = vocabulary.roles(f"{path}, line {header.line}", header.cells)
    if not any(roles):
        raise ValueError(
            f"{path}, line {header.line}: no column is one of {', '.join(vocabulary.known)}"
        )
    _require_computed(path, sheet, header.line, roles)
    rows, columns, lines = Rows(path, text, header, roles), [TextColumn() for _ in roles], []
    for numbers, batch in rows:
        lines.append(np.array(numbers, np.int32))
        for column, cells in zip(columns, batch, strict=True):
            column.extend(cells)
    if not lines:
        raise ValueError(f"{path} has no rows below its header on line {header.line}")
    if batch[0][-1].lower().rstrip(":") in _SUMMARIES:
        raise ValueError(f"{path}, line {lines[-1][-1]}, column 1: remove this row of totals")
    return header, rows, np.concatenate(lines), columns


def _require_computed(path: Path, sheet: Sheet, header: int, roles: list[Role | None]) -> None:
    """Refuse a formula without a value among the headings, or in a column that is read."""
    for line, k, cell in sheet.uncomputed:
        if line == header or (line > header and k < len(roles) and roles[k]):
            raise ValueError(
                f"{path}, sheet {sheet.name!r}, cell {cell}: the formula has no saved value; open "
                "the workbook in a spreadsheet, recalculate it and save it"
            )


def _sheet(path: Path, vocabulary: Vocabulary, reading: Reading) -> Sheet:
    """Read the file's text. A file that is not a workbook becomes a sheet without a name."""

    def holds_table(text: str) -> bool:
        with suppress(ValueError):
            return bool(find_header(path, text, vocabulary))
        return False

    if is_workbook(raw := read_bytes(path, SIZE_LIMIT)):
        return read_sheet(path, raw, reading.sheet, holds_table)
    if reading.sheet is not None:
        raise ValueError(f"--sheet is for a workbook, and {path} is not one")
    return Sheet("", decoded(path, raw, reading.encoding), [])


def _enter(
    table: Table, role: Role, heading: str, unit: str, values: np.ndarray, errors: np.ndarray | None
) -> None:
    """Add a column of values or of errors to the table. Values must precede their errors."""
    name = role.name
    if not role.is_error:
        if role.sign_is_unsure and np.any(values < 0):
            raise ValueError(
                f"{table.where(int(np.argmax(values < 0)))}: {heading} is negative, and its sign "
                f"is defined both ways; pass --column 'beta={heading}' if -1 is smooth, or "
                f"--column 'beta=-{heading}' if -1 is perfectly rough"
            )
        table.numbers[name] = -values if role.negated else values
        table.headings[name], table.units[name] = "-" * role.negated + heading, unit
        if errors is not None:
            table.errors[name] = errors
    elif name in table.errors or name not in table.numbers:
        cause = (
            f"{name} has errors in its own cells too"
            if name in table.errors
            else f"there is no column {name}"
        )
        raise ValueError(f"{table.path or 'points'} has a column {heading}, but {cause}")
    else:
        relative = unit == "%" and table.units[name] != "%"
        table.errors[name] = values * abs(table.numbers[name]) if relative else values
        table.headings[f"{name}_error"] = heading


def _checked(table: Table) -> Table:
    for name, errors in table.errors.items():
        if np.any(bad := (errors < 0) | np.isinf(errors)):
            raise ValueError(
                f"{table.where(int(bad.argmax()))}: the error of {name} is {errors[bad][0]}"
            )
    return table


def table_of(
    columns: Any, known: Sequence[str], chosen: Mapping[str, str] = {}, **words: Any
) -> Table:
    """Build a table from columns in memory: a dict, a DataFrame with its index, or a Dataset."""
    if hasattr(columns, "reset_index") and hasattr(columns, "iloc"):
        counted = columns.index.names == [None] and np.array_equal(
            columns.index, range(len(columns))
        )
        repeated = set(columns.index.names) & set(columns.columns)
        columns = columns if counted or repeated else columns.reset_index()
    elif hasattr(columns, "data_vars"):
        sizes = max((x.shape for x in columns.values()), default=())
        named = {name: x for name, x in columns.coords.items() if x.ndim or name in known}
        columns = {
            name: x if x.ndim else np.broadcast_to(x, sizes) for name, x in named.items()
        } | dict(columns)
    for heading in columns:
        require_unmasked(str(heading), columns[heading])
    require_aligned((str(heading), columns[heading]) for heading in columns)
    given = {str(heading): np.asarray(columns[heading]) for heading in columns}
    if len({x.shape for x in given.values()}) != 1 or next(iter(given.values())).ndim != 1:
        raise ValueError("points must be columns of one length")

    table, roles = Table(), Vocabulary(known, chosen, **words).roles("points", list(given))
    pairs = zip(roles, given.items(), strict=True)
    for role, (heading, x) in sorted(pairs, key=lambda pair: bool(pair[0] and pair[0].is_error)):
        if role:
            _enter(
                table,
                role,
                heading,
                "",
                _native(x) if x.dtype.kind in "iu" else as_real(heading, x),
                None,
            )
        else:
            table.extras[heading] = _native(x) if x.dtype.kind in "fiu" else x.astype(str)
    if not table.numbers or not len(table):
        raise ValueError(f"points must have rows, and columns among {', '.join(known)}")
    return _checked(table)


def _native(x: np.ndarray) -> np.ndarray:
    """Return a copy in native byte order."""
    return x.astype(x.dtype.newbyteorder("="))
