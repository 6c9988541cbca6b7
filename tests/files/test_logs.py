"""Logs whose commands change what their columns mean."""

from pathlib import Path

import numpy as np
import pytest

from irmm_jax.files.reading.measurements import read_measurements


def run(*rows, header="Step KinEng c_rot", set_up=True):
    lines = ["Per MPI rank memory allocation (min/avg/max) = 6 | 6 | 6 Mbytes"] * set_up
    return "\n".join([*lines, header, *rows, "Loop time of 1 on 1 procs for 9 steps with 50 atoms"])


RUN = run("0 9 3", "10 8 2")


def read(*parts):
    Path("log.lammps").write_text("\n".join(["LAMMPS (2 Aug 2023)", "units lj", *parts, ""]))
    return read_measurements(Path("log.lammps"))


@pytest.mark.parametrize(
    ("commands", "grains"),
    [
        *((f"thermo_modify lost ignore norm {x}", 50) for x in ("no", "off", "false", "0")),
        ("units si\nthermo_modify norm on", 1),
        ("thermo_modify norm no\nthermo_style custom step ke c_rot", 1),
        ("# thermo_modify norm no", 1),
        ("compute t all temp/com\nthermo_modify temp t", 1),
        ("fix a all dt/reset 1 NULL 0.1 0.1\nunfix a", 1),
    ],
)
def test_how_many_grains_share_an_energy(commands, grains):
    assert read(commands, RUN, "thermo_modify norm yes")["grains"][0] == grains


@pytest.mark.parametrize(
    ("commands", "cause"),
    [
        ("compute t all temp/sphere\nthermo_modify temp t", "temp/sphere"),
        ("compute t top temp\nthermo_modify temp t", "group top"),
        ("compute rot top erotate/sphere", "other than all"),
        ("fix a all dt/reset 1 NULL 0.1 0.1", "dt/reset"),
        ("fix a all deform 1 xy erate 0.1", "deform"),
        ("fix a all rigid/small molecule", "rigid"),
        ("minimize 0 1e-6 10 10", "minimize"),
        ("------------ Step 0 ----- CPU = 0 (sec) -------------", "multi"),
    ],
)
def test_what_is_not_modelled_is_refused_by_name(commands, cause):
    with pytest.raises(ValueError, match=f"{cause}.*thermo_style custom"):
        read(commands, RUN)


def test_the_default_columns_are_refused_with_the_remedy():
    with pytest.raises(ValueError, match=r"no column of kinetic energy.*thermo_style custom"):
        read(run("0 1 0 0 1.5 2", header="Step Temp E_pair E_mol TotEng Press"))


def test_times_follow_a_change_of_timestep():
    parts = "timestep 0.5", RUN, "timestep ${dt}", "timestep 2", run("10 8 2", "20 7 1")
    np.testing.assert_allclose(read(*parts)["time"], [0, 5, 25])
    with pytest.raises(ValueError, match="not stated"):
        read(*parts[1:])


def test_a_run_without_set_up_continues_the_table():
    first, second = ("0 9 3", "1 8 2"), ("1 8 2", "2 7 1")
    header = "Time KinEng c_rot"
    columns = read(run(*first, header=header), run(*second, header=header, set_up=False))
    np.testing.assert_allclose(columns["energy_trans"], [9, 8, 7])


@pytest.mark.parametrize("command", ["thermo_modify norm no", "reset_timestep 100"])
def test_runs_before_a_change_of_meaning_are_left_out(command, caplog):
    columns = read(RUN, command, run("100 400 100", "110 350 50"))
    np.testing.assert_allclose(columns["energy_trans"], [400, 350])
    assert "left out" in caplog.text


def test_the_row_before_the_grains_are_inserted_is_no_temperature():
    rows = run("0 0 0 0", "1 50 9 0", "9 50 8 1", header="Step Atoms KinEng rke")
    np.testing.assert_allclose(read(rows)["time"], [1, 9])


def test_yaml_with_a_declared_energy():
    header = "---\nkeywords: ['Step', 'KinEng', 'c_1', ]\ndata:"
    rows = run("  - [0, 9, 3, ]", "  - [10, 8, 2, ]", "...", header=header)
    np.testing.assert_allclose(read("compute 1 all erotate/sphere", rows)["energy_rot"], [3, 2])
