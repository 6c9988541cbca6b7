"""Tables as people keep them."""

import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import irmm_jax as irmm
from irmm_jax.core.numerals import parse_measured
from irmm_jax.files.reading.measurements import read_measurements
from irmm_jax.files.reading.tables import workbook
from irmm_jax.files.reading.tables.table import Reading, read_table

KNOWN = ("alpha", "beta", "kappa")


def read(content, **options):
    Path("t.csv").write_text(content, encoding="utf-8")
    return read_table("t.csv", KNOWN, Reading(**options))


def lists(columns):
    return {name: x.tolist() for name, x in columns.items()}


@pytest.mark.parametrize(
    "text",
    ["0.87 ± 0.02", "0.87+/-0.02", "0.87(2)", "0.870(20)", "0.87 (0.02)", "87(2)%",
     "87% ± 2%", "(87 ± 2)%", "8.7(2)e-1", "(8.7 ± 0.2)E-1", "0.87(2)*"],
)  # fmt: skip
def test_a_value_with_its_error(text):
    assert parse_measured(text) == (0.87, 0.02)


@pytest.mark.parametrize(
    "content",
    [
        "name,e_n,e_t\nglass,0.97,0.44\n",
        "name,COR,β₀,mu\nglass,97%,0.44†,0.1\n",
        "name,d,alpha,beta\n,mm,%,-\nglass,3,97,0.44\n",
        'name,"normal\nrestitution","beta\n(-)"\nglass,0.97,0.44\n',
        "Table 1. Impacts\nname,alpha,beta\nglass,0.97,0.44\n\nMeasured in air, at 20 °C\n",
        "alpha,beta,name\n0.97,0.44,glass\n* from the maker,,\n",
        "name alpha beta\nglass 0.97 0.44\n\nMeasured at 20 °C in air\n",
        "name,alpha,beta,COR,E,shear_modulus\nglass,0.97,0.44,0.5,70,30\n",
    ],
)
def test_it_reads_as_the_clean_table(content):
    table = read(content)
    assert lists(table.numbers) == {"alpha": [0.97], "beta": [0.44]} and not table.errors


@pytest.mark.parametrize(
    "content",
    [
        "alpha,beta\n0.5 ± 0.01,0.4(1)\n",
        "alpha;beta\n0,5 ± 2%;0,4(1)\n",
        "alpha beta\n0.5 ± 0.01 0.4 +/- 0.1\n",
        "alpha,±,beta,±\n0.5,0.01,0.4,0.1\n",
        "δβ,e_n,beta,e_n err (%)\n0.1,0.5,0.4,2\n",
    ],
)
def test_errors_are_kept(content):
    assert lists(read(content).errors) == {"alpha": [0.01], "beta": [0.1]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("e_n,e_t\n0.9,-0.4\n", "line 2: e_t is negative.*beta=-e_t"),
        ("e_n,COR,beta\n0.9,0.8,0\n", "may be alpha; choose with --column"),
        ("name,alpha,beta\nglass,-,-\nsteel,1,1\n", "line 2, column 2"),
        ("name,alpha,beta\nglass,1,1\nlead,,\n", "line 3, column 2"),
        ("name,alpha\nglass,1\nThese were measured wet\nsteel,1\n", "line 3: text among the rows"),
        ("alpha,±\n0.9,-0.1\n", "the error of alpha is -0.1"),
    ],
)
def test_what_is_ambiguous_names_its_cause(content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_any_heading_can_be_named_and_the_command_says_how_it_read_them(command):
    Path("t.csv").write_text("bounce,e_t\n0.9,-0.4\n")
    status, table, messages = command("hcs --points t.csv --column alpha=bounce --column beta=-e_t")
    assert status == 0 and table.splitlines()[1].split()[1:3] == ["0.9", "0.4"]
    assert "alpha (column 'bounce'), beta (column '-e_t')" in messages


def test_a_long_table_is_read_in_batches_with_its_lines():
    rows = [f"m{k % 3},{k / 1e5},{k % 2}" for k in range(50_000)]
    rows[25_000] = '# a remark\n\n"m,1",0.25(1),0'
    table = read("\n".join(["name,alpha,beta", *rows]))
    np.testing.assert_array_equal(table.numbers["alpha"], np.arange(50_000) / 1e5)
    assert table.where(49_999).endswith("line 50003") and table.errors["alpha"][25_000] == 0.01
    assert table.extras["name"][24_999:25_002].tolist() == ["m0", "m,1", "m2"]


def test_short_names_of_measurements():
    Path("m.csv").write_text("t (s),Tt,Tt_err,T_r\n0,1,0.01,0.5(1)\n")
    expected = dict(
        time=[0], temp_trans=[1], temp_trans_error=[0.01], temp_rot=[0.5], temp_rot_error=[0.1]
    )
    assert lists(read_measurements(Path("m.csv"))) == expected


def test_workbooks(monkeypatch):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the method"])
    for title, alpha in (("dry", 0.1 + 0.7), ("wet", "0.6(1)")):
        sheet = book.create_sheet(title)
        for row in (["Impacts"], [], ["name", "e_n\n(-)", "beta", "note"], ["glass", alpha, 0]):
            sheet.append(row)
        book.save(f"{title}.xlsx")
    assert irmm.scan("beta0", points="dry.xlsx").alpha == pytest.approx(0.8, 1e-15)
    assert irmm.scan("beta0", points="wet.xlsx", sheet="WET").alpha_error == 0.1
    for sheet, message in ((None, "several sheets.*dry, wet"), ("damp", "no sheet 'damp'")):
        with pytest.raises(ValueError, match=message):
            irmm.scan("beta0", points="wet.xlsx", sheet=sheet)
    with zipfile.ZipFile("dry.xlsx", "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("padding", bytes(workbook.UNPACKED_LIMIT))
    with pytest.raises(ValueError, match="unpacks past the limit"):
        irmm.scan("beta0", points="dry.xlsx")


def test_errors_of_the_points_become_errors_of_the_outputs():
    """Smooth grains have T_t = T_t(0) exp(-(1 - α²)τ/6)."""
    points = dict(
        alpha=[0.5, 0.8], alpha_error=[0.02, 0], temp_trans=[2, 2], temp_trans_error=[0.1, 0.1]
    )
    result = irmm.scan(
        "relax", points=points, beta=-1, times=[3], outputs="temp_trans", output="out.csv"
    )
    relative = result.temp_trans_stderr / result.temp_trans_t
    np.testing.assert_allclose(relative[:, 0], [np.hypot(0.5 * 0.02, 0.05), 0.05])
    assert pd.read_csv("out.csv").status_name.tolist() == ["success"] * 2


@pytest.mark.parametrize("separator", [",", "\t", " | "])
def test_a_column_of_friction_is_read_or_refused_under_a_hard_model(separator):
    def theta(heading):
        rows = [["Material", "Restitution", heading], ["glass", "0.97", "0.1"]]
        Path("grains.txt").write_text("\n".join(map(separator.join, rows)) + "\n", "utf-8")
        return irmm.scan("hcs", points="grains.txt", beta=0.4, model="hard_spheres").theta

    exact = irmm.hcs(irmm.Gas(0.97, 0.4, friction=0.1), model="hard_spheres").theta
    np.testing.assert_allclose(theta("Friction coefficient μ"), exact)
    with pytest.raises(ValueError, match="--column friction='Static friction'"):
        theta("Static friction")
