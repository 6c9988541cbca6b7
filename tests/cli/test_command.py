import io
import json
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import xarray

import irmm_jax as irmm
from irmm_jax.cli.commands import irmm as group
from tests.oracles import REFERENCE

RELAX = "relax --alpha 0.8 --beta 0.5 --times 0.5,2,10"


def csv(text):
    return pd.read_csv(io.StringIO(text))


def test_a_table_csv_and_netcdf_hold_the_same_run(command):
    expected = REFERENCE["relax"][0]["expected"]
    status, table, messages = command(RELAX)
    assert status == 0 and "0.0340762" in table and "1 member: success" in messages
    assert csv(command(f"{RELAX} --kappa 2/5 -o -")[1])["a02"].tolist() == pytest.approx(
        expected["a02"]
    )
    assert "%" not in command(f"{RELAX} -o out.nc")[2]  # one member has no bar
    assert "2/2 members" in command(f"{RELAX} --kappa 0,0.4 -o two.nc")[2]
    assert xarray.load_dataset("out.nc").theta.values == pytest.approx(expected["theta"])


def test_heating_and_the_physical_clock(command):
    line = "relax --alpha 0.7 --beta 0 --theta 4 --spin 0.3 --times 0.5,2,10 --clock physical"
    result = csv(command(f"{line} --heat-trans 0.2@0,0@2 --heat-rot 0.05 -o -")[1])
    expected = REFERENCE["driven"][1]["expected"]["temp_trans"]
    assert result["temp_trans"][:2].tolist() == pytest.approx(expected[:2])
    assert result["temp_trans"][2] < expected[2] / 2 and "tau" in result


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"{RELAX} --alpha 1.2", "alpha = 1.2 is outside [0, 1]"),
        (f"{RELAX} --beta nan", "--beta: 'nan' is not a finite number"),
        (f"{RELAX} --times 2,1", "times must increase"),
        (f"{RELAX} --a11 5", "Cauchy-Schwarz"),
        (f"{RELAX} --alpa 1", "--alpha"),
        (f"{RELAX} -o missing/out.nc", "folder does not exist"),
        (f"{RELAX} -o out.xlsx", "end it in .csv"),
        (f"{RELAX} -o out.nc --plot out.doc", "end it in .png"),
        (f"{RELAX} --points missing.csv", "cannot read missing.csv"),
        (f"{RELAX} --heat-trans 1@2,3", "not a schedule"),
        (f"{RELAX} --device tpu --precision float32", "finds no TPU"),
        ("relax --alpha 1 --beta 0", "relax needs times"),
        ("simulate --alpha 1 --beta 0 --times 1 --a20 0.1", "spinning Maxwellian"),
        ("sobol --alpha 1 --beta 0 --times 1", "a range"),
        ("plot missing.nc", "no such file"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_no_file(line, message, command, files):
    status, output, messages = command(line)
    assert (status, output, messages.count("\n")) == (2, "", 1)
    assert message in messages and not files()


def test_an_existing_file_is_replaced_only_on_request(command):
    Path("out.csv").write_text("precious")
    assert command(f"{RELAX} -o out.csv")[0] == 2 and Path("out.csv").read_text() == "precious"
    assert command(f"{RELAX} -o out.csv --overwrite")[0] == 0 and len(pd.read_csv("out.csv")) == 3


def test_a_dry_run_counts_members_and_bytes(command, files):
    _, output, _ = command(
        "relax --alpha 0:1:1000 --beta 0:1:100 --times 0,1 -o out.zarr --dry-run"
    )
    assert "100,000 members" in output and f"{100_000 * (8 * 2 * 8 + 1):,} bytes" in output
    assert not files()


def test_a_config_names_files_beside_itself_and_yields_to_options(command):
    Path("job").mkdir()
    Path("job/grains.csv").write_text("name,alpha\n=cmd(),0.8\n")
    Path("job/scan.toml").write_text(
        'command = "hcs"\npoints = "grains.csv"\nbeta = [0.1]\nrates = true\noutput = "-"'
    )
    result = csv(command("hcs --config job/scan.toml --beta 0.5")[1])
    assert result["rate_1"][0] == pytest.approx(REFERENCE["hcs"][0]["expected"]["mu_min"])
    assert result["name"][0] == "'=cmd()"
    assert "is for the command hcs" in command("tail --config job/scan.toml")[2]


def test_a_bad_point_is_named_by_its_line(command):
    Path("p.csv").write_text("title\nalpha,beta\n0.5,0\n\n0.5,7\n2,0\n")
    assert "p.csv, line 5, column beta = 7.0 is outside" in command("hcs --points p.csv")[2]


@pytest.mark.slow
def test_fit_reads_what_relax_writes(command):
    command("relax --alpha 0.8 --beta 0.5 --times 1:10:10 -o data.csv")
    status, report, _ = command("fit data.csv -o fit.json --plot fit.png")
    assert status == 0 and "correlation" in report and Path("fit.png").exists()
    estimates = json.loads(Path("fit.json").read_text())["estimates"]
    assert estimates == pytest.approx({"alpha": 0.8, "beta": 0.5})
    assert command("fit data.csv --steps 0")[0] == 1


@pytest.mark.parametrize("name", group.commands)
def test_every_command_shows_examples(name, command):
    assert f"irmm {name} " in command(f"{name} --help")[1].partition("Examples:")[2]


def test_version(command):
    assert irmm.__version__ in command("--version")[1]


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["llvm", "xla"])
def test_the_cache_is_optional_and_its_damage_is_repaired(backend):
    environment = {x: y for x, y in os.environ.items() if not x.startswith("JAX_")}

    def run(*options):
        line = [sys.executable, "-m", "irmm_jax", "hcs", "--alpha=0.8", "--beta=0.5", "--quiet"]
        line += [f"--backend={backend}", *options]
        done = subprocess.run(
            line, env=environment | {"IRMM_CACHE_DIR": "cache"}, capture_output=True, check=True
        )
        return done.stdout, done.stderr

    expected = run("--no-cache")
    assert not Path("cache").exists()
    assert run() == expected and list(Path("cache").iterdir())
    for entry in Path("cache").iterdir():
        entry.write_bytes(entry.read_bytes()[:20])
    assert run() == expected
    assert max(entry.stat().st_size for entry in Path("cache").iterdir()) > 20
