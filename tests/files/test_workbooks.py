"""A workbook gives what its sheet gives when it is saved as CSV."""

import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest

from irmm_jax.files.reading.tables.table import Reading, read_table

KNOWN = ("alpha", "beta")
# Each format, with how a spreadsheet shows a number in it.
FORMATS = {
    "General": "{:g}".format,
    "0.000": "{:.3f}".format,
    "0.0%": "{:.1%}".format,
    "0.0%_);[Red]-0.0%": "{:.1%}".format,
    '0.000"%"': "{:.3f}%".format,
    "0.00E+00": "{:.2E}".format,
}


def workbook(rows, formats=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for column, style in zip(book.active.columns, formats, strict=False):
        for cell in column[1:]:
            cell.number_format = style
    book.save("t.xlsx")
    return book


@pytest.mark.parametrize("seed", range(30))
def test_any_formats_and_headings(seed):
    random = np.random.default_rng(seed)
    choices = ("alpha", "alpha (%)"), ("±", "alpha_error", "alpha_error (%)"), ("beta", "e_t [%]")
    headings = [str(random.choice(x)) for x in choices]
    rows = (random.integers(1, 999, (3, 3)) / 1000).tolist()
    workbook([headings, *rows], formats := random.choice(list(FORMATS), 3).tolist())
    shown = [[FORMATS[f](x) for f, x in zip(formats, row, strict=True)] for row in rows]
    Path("t.csv").write_text("\n".join(map(",".join, [headings, *shown])), "utf-8")
    result, expected = (read_table(name, KNOWN) for name in ("t.xlsx", "t.csv"))
    np.testing.assert_equal((result.numbers, result.errors), (expected.numbers, expected.errors))


def test_percentages():
    workbook([["alpha (%)", "beta", "±"], [0.87, 0.5, 0.02]], ["0%", "General", "0%"])
    table = read_table("t.xlsx", KNOWN)
    assert (table.numbers["alpha"], table.errors["beta"]) == (0.87, 0.01)


@pytest.mark.parametrize(("saved", "number"), [(None, None), (b"0", None), (b"0.6", 0.6)])
def test_a_formula_needs_a_value_that_was_computed(saved, number):
    """openpyxl saves none, and XlsxWriter saves 0."""
    workbook([["alpha", "beta", "note"], [0.5, 0.1, "=1+1"], ["=A2+0.1", "=B2"]])
    with zipfile.ZipFile("t.xlsx") as old, zipfile.ZipFile("u.xlsx", "w") as new:
        for name in old.namelist():
            content = old.read(name)
            for empty in (b"<v></v>", b"<v/>", b"<v />") if saved else ():
                content = content.replace(empty, b"<v>" + saved + b"</v>")
            new.writestr(name, content)
    if number:
        assert read_table("u.xlsx", KNOWN).numbers["alpha"][1] == number
    else:
        with pytest.raises(ValueError, match="cell A3: the formula has no saved value; open"):
            read_table("u.xlsx", KNOWN)


def test_a_hidden_sheet_is_read_only_on_request():
    book = workbook([["normal", "tangential"], [0.8, 0.4]])
    (old := book.create_sheet("old")).sheet_state = "hidden"
    old.append(KNOWN), old.append([0.1, 0.1])
    book.save("t.xlsx")
    with pytest.raises(ValueError, match="no header names a column"):
        read_table("t.xlsx", KNOWN)
    assert "from the sheet 'old'" in read_table("t.xlsx", KNOWN, Reading(sheet="old")).account()
