from pathlib import Path

import numpy as np
import pytest

from irmm_jax.core.numerals import parse_values
from irmm_jax.files.reading.config import read_config
from irmm_jax.files.reading.measurements import read_measurements
from irmm_jax.files.reading.tables import table as tables

KNOWN = ("alpha", "beta", "kappa", "theta", "spin")
CLEAN = "name,alpha,beta\nstéel,0.9,-0.25\nglass,0.001,1\n"
GREEK = CLEAN.replace("alpha", "α").replace("beta", "β")


def read(content, **options):
    Path("t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return tables.read_table("t.csv", KNOWN, tables.Reading(**options))


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        GREEK.encode("utf-16"),
        GREEK.encode("utf-16-be"),
        CLEAN.encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=;\n" + CLEAN.replace(",", ";"),
        CLEAN.replace("alpha", " ALPHA ").replace("beta", "Beta (-)"),
        CLEAN.replace("-", "−"),
        CLEAN.replace("0.001", "1.0D-3"),
        CLEAN.replace("0.9", '"0.9"').replace("-0.25", "-1/4"),
        CLEAN.replace("\n", ",,\n"),
        "Scan of alpha beta and kappa\n\n# made by hand\n"
        + CLEAN.replace("\ng", "\n,,\n# note\n\ng"),
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(content):
    table = read(content)
    assert {name: x.tolist() for name, x in table.numbers.items()} == {
        "alpha": [0.9, 0.001],
        "beta": [-0.25, 1],
    }
    assert table.extras["name"].tolist() == ["stéel", "glass"]


def test_greek_windows_headers_and_savetxt():
    assert list(read("α;β\n0,5;1\n".encode("cp1253")).numbers) == ["alpha", "beta"]
    values = np.random.default_rng(0).random((5, 2))
    np.savetxt("t.txt", values, header="values of alpha\nalpha beta")
    np.testing.assert_array_equal(tables.read_table("t.txt", KNOWN).numbers["beta"], values[:, 1])


def test_extra_columns_lose_nothing():
    extras = read('alpha,lot,size,note\n1,007,2.5,"a, ""b""\nc"\n1,008,3,\n').extras
    assert {name: x.tolist() for name, x in extras.items()} == {
        "lot": ["007", "008"],
        "size": [2.5, 3],
        "note": ['a, "b"\nc', ""],
    }


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("0.5,0.5\n", "line 1: no header"),
        ("alpha,beta\n", "no rows"),
        ("alpha,beta\n1,1\n1,x\n", r"line 3, column 2 \(beta\): 'x' is not a finite number"),
        ("alpha,beta\n1,1\n\n1,\n", r"line 4, column 2 \(beta\): the cell is empty"),
        ("alpha,beta\n1,1\n1,nan\n", "line 3, column 2"),
        ("alpha,beta\n0,5,0,3\n", "line 2, column 3: 4 cells.*decimal commas"),
        ("alpha,beta\n1,1\n1\n", "line 3, column 2: 1 cells"),
        ("alpha,kapa\n1,1\n", "line 1, column 2: 'kapa' looks like a misspelling of kappa"),
        ("alpha,theta0\n1,1\n", "misspelling of theta"),
        ("alpha,X\n1,1\n", "misspelling of spin"),
        ("alpha,α\n1,1\n", "column 2: alpha heads two columns"),
        (
            "alpha;beta\n0,5;0.5\n",
            "line 2, column 1 .* has a comma, but .* column 2 .* has a point",
        ),
        ("alpha\ttheta\n1\t1,000\n", "line 2, column 2 .* decimal or a number of thousands"),
        ("name,alpha\na,1\n#3,1\n", "line 3, column 1: '#3' may be a name or begin a comment"),
        ('name,alpha\na,1\n"b,1\n', "line 3: a quotation mark is never closed"),
        ("alpha,beta\n1,1\n#DIV/0!,1\n", "line 3, column 1 .* '#DIV/0!' is not"),
        ("name,alpha\na,0.2\nTotal,0.2\n", "line 3, column 1: remove this row"),
        ("name,alpha\né,1\n".encode() + b"\xe9,1\n", "line 3: not utf-8"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_a_wrong_or_ambiguous_table_is_refused_with_its_place(content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_an_ambiguous_mark_can_be_stated():
    assert read("alpha\ttheta\n1\t1,250\n", decimal=",").numbers["theta"] == 1.25


def test_a_huge_file_is_refused_unread():
    with Path("big.csv").open("wb") as file:
        file.truncate(tables.SIZE_LIMIT + 1)
    with pytest.raises(ValueError, match="limit of 128 MiB"):
        tables.read_table("big.csv", KNOWN)


def test_measurements_may_have_gaps_but_not_in_their_errors():
    Path("m.csv").write_text("τ,θ,theta error,a20\n0,1,0.1,\n1,n/a,,0.2\n", encoding="utf-8")
    result = read_measurements(Path("m.csv"))
    np.testing.assert_array_equal(
        [result["time"], result["theta"], result["a20"]], [[0, 1], [1, np.nan], [np.nan, 0.2]]
    )
    Path("m.csv").write_text("time,theta,theta_error\n0,1,0.1\n1,1,\n")
    with pytest.raises(ValueError, match="line 3, column theta_error"):
        read_measurements(Path("m.csv"))


def test_a_config_as_people_type_it():
    Path("c.toml").write_bytes(
        '# a scan\r\nα = "0:1:3"\r\nBETA = −0.5\r\nkappa = 1.0D-3\r\n'.encode("utf-16")
    )
    assert read_config(Path("c.toml"), KNOWN) == {"alpha": "0:1:3", "beta": -0.5, "kappa": 1e-3}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("alpha = 1\nkapa = 0.3", "line 2: 'kapa' .* did you mean kappa"),
        ("alpha = 0:1:3", "line 1, column .* needs quotes"),
        ("alpha = 1\nAlpha = 1", "line 2: alpha is set twice"),
        ("\n" + "a." * 20_000 + "a = 1", "line 2: a key has many dots"),
        ("[alpha]\nx = 1", "must be a number"),
    ],
)
def test_a_wrong_config_is_refused_with_its_place(content, message):
    Path("c.toml").write_text(content)
    with pytest.raises(ValueError, match=message):
        read_config(Path("c.toml"), KNOWN)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("2/5", 0.4),
        ("0.4,0.6", [0.4, 0.6]),
        ("0.1:0.7:4", [0.1, 0.3, 0.5, 0.7]),
        ("0:2/3:3", [0, 1 / 3, 2 / 3]),
        ("3e-5:3:6:log", [3e-5, 3e-4, 3e-3, 0.03, 0.3, 3]),
        ("-1:1:3", [-1, 0, 1]),
        ("0.01:100:3:log", [0.01, 1, 100]),
        ("0,1:100:3:log", [0, 1, 10, 100]),
    ],
)
def test_values_lists_and_ranges(text, values):
    assert parse_values(text).tolist() == values


@pytest.mark.parametrize(
    "text",
    ["", "inf", "1/0", "0:1", "0:1:1", "0:1:2.5", "0:1:3:log", "1:2:3:lin", "0:1:1e12", "2**3"],
)
def test_bad_values(text):
    with pytest.raises(ValueError, match="'"):
        parse_values(text)
