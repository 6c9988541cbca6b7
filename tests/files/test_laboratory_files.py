"""Logs, tracks, tables without a header, and dumps of other kinds than uniform spheres at rest."""

import logging
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import irmm_jax as irmm
from irmm_jax.files.reading.measurements import read_measurements
from irmm_jax.files.reading.tables.table import Reading, read_table

RANDOM = np.random.default_rng(0)
MOTION = dict(
    zip(
        ("vx", "vy", "vz", "omegax", "omegay", "omegaz"), RANDOM.normal(size=(6, 2000)), strict=True
    )
)
HEIGHTS = RANDOM.uniform(0, 30, 2000)


def frame(step, columns, box="pp pp pp\n0 30\n0 30\n0 30"):
    rows = pd.DataFrame(columns).to_csv(sep=" ", index=False)
    count = rows.count("\n") - 1
    items = f"TIMESTEP\n{step}", f"NUMBER OF ATOMS\n{count}", f"BOX BOUNDS {box}", f"ATOMS {rows}"
    return "\n".join(f"ITEM: {item}" for item in items)


def measured(*frames, **options):
    Path("gas.dump").write_text("".join(frames))
    return irmm.measure("gas.dump", **{"diameter": 1} | options)


def tilted(tilt):
    return f"xy xz yz pp pp pp\n{min(tilt, 0)} {30 + max(tilt, 0)} {tilt}\n0 30 0\n0 30 0"


@pytest.mark.parametrize(
    "position",
    [{"y": HEIGHTS}, {"ys": HEIGHTS / 30}, {"yu": HEIGHTS + 30 * RANDOM.integers(-2, 3, 2000)}],
)
def test_a_shear_flow_is_taken_out_even_when_the_tilt_flips(position):
    flowing = MOTION | position | {"vx": MOTION["vx"] + 0.1 * HEIGHTS}
    result = measured(*(frame(k, flowing, tilted(x)) for k, x in enumerate((14, -13))), timestep=1)
    np.testing.assert_allclose(result.temp_trans, measured(frame(0, MOTION)).temp_trans[0], 2e-3)
    np.testing.assert_allclose(result.shear_rate, 0.1, atol=0.01)
    assert result.density == pytest.approx(2000 / 30**3) and result.box == 30


def test_a_flow_between_walls_is_found_and_a_gas_at_rest_is_left_alone():
    assert measured(
        frame(0, MOTION | {"y": HEIGHTS, "vx": MOTION["vx"] - HEIGHTS})
    ).shear_rate == pytest.approx(-1, 0.01)
    assert measured(frame(0, MOTION | {"y": HEIGHTS})).equals(measured(frame(0, MOTION)))


def test_a_box_that_deforms_needs_positions():
    with pytest.raises(ValueError, match=r"the box deforms.* at least y,"):
        measured(frame(0, MOTION, tilted(0)), frame(1, MOTION, tilted(3)))


def test_the_pieces_of_a_dump_are_one_frame():
    grains = pd.DataFrame(MOTION | {"id": np.arange(2000)})
    cuts = {0: (0, 0, 700, 2000), 10: (0, 900, 1500, 2000)}  # the first piece begins empty
    for rank in range(3):
        pieces = (frame(k, grains[x[rank] : x[rank + 1]]) for k, x in cuts.items())
        Path(f"gas.{rank}").write_text("".join(pieces))
    result = irmm.measure([f"gas.{rank}" for rank in range(3)], diameter=1)
    np.testing.assert_allclose(result.a11, [measured(frame(0, MOTION)).a11[0]] * 2)


def test_a_binary_dump_is_called_that():
    Path("gas.bin").write_bytes(np.int64(-10).tobytes() + b"DUMPCUSTOM" + np.arange(99).tobytes())
    with pytest.raises(ValueError, match="is binary; dump text"):
        irmm.measure("gas.bin")


def test_disks_of_several_sizes():
    radius = RANDOM.uniform(0.42, 0.58, 2000)
    mass, (vx, vy, *_, turn) = radius**3, MOTION.values()
    flat = {"vx": vx, "vy": vy, "vz": 0 * vx, "omegaz": turn, "radius": radius, "mass": mass}
    result = measured(frame(0, flat, "pp pp pp\n0 300\n0 200\n-0.5 0.5"), kappa=0.5, timestep=1)
    energy = mass * sum((x - np.average(x, weights=mass)) ** 2 for x in (vx, vy))
    spin = 0.5 * mass * (radius * turn) ** 2
    a02 = (1 + 2 / 2000) * np.mean(spin**2) / spin.mean() ** 2 / 3 - 1
    expected = energy.sum() / (2 * 1999), spin.mean(), a02
    np.testing.assert_allclose(
        [result[x].item() for x in ("temp_trans", "temp_rot", "a02")], expected
    )
    assert (result.dimensions, result.box, result.density) == (2, 300, 2000 / 60_000)
    assert np.isnan(result.a00).all()


def test_without_spins_the_velocities_are_measured(caplog):
    with caplog.at_level(logging.INFO, "irmm_jax"):
        result = measured(frame(0, {x: MOTION[x] for x in ("vx", "vy", "vz")}), diameter=None)
    assert result.a20 == measured(frame(0, MOTION)).a20.item()
    assert "temp_rot" not in result and "There are no spins" in caplog.text


def tracks():
    """Four disks in straight flight at 10 frames a second, each turning at 30 rad/s."""
    moves = np.array([(1, 0), (-1, 0), (0, 2), (0, -2)])
    rows = [
        (k, n, *(10 * n + k * moves[n]), 3 * k * (-1) ** n % (2 * np.pi), 800 + n)
        for k in range(5)
        for n in range(4)
    ]
    return pd.DataFrame(rows, columns=["frame", "particle", "x", "y", "angle", "mass"])


def test_tracks_as_trackpy_saves_them():
    tracks().sample(frac=1, random_state=0).to_csv("tracks.csv")
    result = irmm.measure("tracks.csv", 0.5, timestep=0.1, diameter=2)
    np.testing.assert_allclose(result.time, [0.05, 0.15, 0.25, 0.35])
    for name, expected in (("temp_trans", 1000 / 6), ("a20", 0.68 * 4 / 3 - 1), ("temp_rot", 450)):
        np.testing.assert_allclose(result[name], expected)


def test_tracks_as_trackmate_saves_them_with_gaps():
    table = tracks().query("not (frame == 2 and particle > 1)")
    head = "LABEL,TRACK_ID,POSITION_X,POSITION_Y,POSITION_Z,POSITION_T,FRAME,RADIUS\n"
    head += (
        "Label,Track ID,X,Y,Z,T,Frame,Radius\n" * 2 + ",,(pixel),(pixel),(pixel),(sec),,(pixel)\n"
    )
    rows = [
        f"ID{k},{x.particle},{x.x},{x.y},0.0,{x.frame / 10},{x.frame},2.5"
        for k, x in enumerate(table.itertuples())
    ]
    Path("spots.csv").write_text(head + "\n".join([*rows, "ID99,,5,5,0.0,0.1,1,2.5\n"]))
    result = irmm.measure("spots.csv", scale=2, mass=3)
    np.testing.assert_allclose(result.temp_trans, 12 * np.array([500 / 3, 100, 100, 500 / 3]))


LOG = """LAMMPS (2 Aug 2023)
units si
dimension 2
timestep 0.5
Per MPI rank memory allocation (min/avg/max) = 6.1 | 6.1 | 6.1 Mbytes
Step Temp
0 9
Loop time of 2.5 on 1 procs for 0 steps with 10 atoms
Per MPI rank memory allocation (min/avg/max) = 6.1 | 6.1 | 6.1 Mbytes
   Step Temp KinEng c_rot
   0 1 40 10
WARNING: 1 2 3
   2 1 30 9
Loop time of 2.5 on 1 procs for 2 steps with 10 atoms
Memory usage per processor = 9 Mbytes
Step Temp KinEng c_rot
   2 1 30 9
   4 1 20 8
   6 1 10 7"""


@pytest.mark.parametrize("columns", [{}, {"temp_trans": "KinEng", "temp_rot": "c_rot"}])
@pytest.mark.parametrize("form", [str, str.upper, lambda x: x.replace("\n", "\r\n")])
def test_the_runs_of_a_log_are_one_table(form, columns, caplog):
    Path("log").write_text(form(LOG), "utf-16", newline="")
    result = read_measurements(Path("log"), Reading(columns=columns))
    np.testing.assert_equal(
        [result[x] for x in ("time", "energy_trans", "energy_rot")],
        [(0, 1, 2), (40, 30, 20), (10, 9, 8)],
    )
    assert (result["grains"][0], result["dimensions"][0]) == (10, 2)
    assert "ends inside a row" in caplog.text and "runs before line 10" in caplog.text


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (
            "# Time-averaged data for fix 2\n# TimeStep c_ke c_rot\n0 4 1\n20 3 2\n",
            {"timestep": 0.1},
        ),
        ("t ene_gra ene_kin ene_rot ene_ela X_COM\n0 0 4 1 0 5\n2 0 3 2 0 5\n", {}),
        ("time gravitEnergy traKineticEnergy rotKineticEnergy\n0 0 4 1\n2 0 3 2\n", {}),
        (
            "```text\n| time | ke | e_rot |\n|---|--:|---|\n"
            "| ０ | ４ | 1 |\n| ２．０ | 3 | 2 |\n```\n",
            {},
        ),
        (
            "a run\n9;0,0;4;1\n9;2,0;3;2\n",
            {"reading": Reading(columns={"time": "2", "energy_trans": "3", "energy_rot": "4"})},
        ),
    ],
)
def test_other_tables_of_energies(text, options):
    Path("data").write_text(text, "utf-8")
    result = read_measurements(Path("data"), **options)
    np.testing.assert_equal(
        [result[x] for x in ("time", "energy_trans", "energy_rot")], [(0, 2), (4, 3), (1, 2)]
    )


def test_the_refusal_of_a_table_without_a_header_shows_how_to_count_columns():
    Path("data").write_text("0 0.0 0.25\n500 0.01 0.22\n")
    with pytest.raises(ValueError, match="--column time=2"):
        read_measurements(Path("data"))


def test_the_account_of_a_wide_table_is_short():
    pd.DataFrame({f"c_{k}": [1] for k in range(30)} | {"e_n": [1]}).to_csv("t.csv", index=False)
    said = read_table("t.csv", ["alpha"]).account()
    assert said == "Read 1 row of alpha (column 'e_n'). Not used: c_0, c_1, c_2, c_3 and 26 more."
