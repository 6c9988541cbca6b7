"""Walls, mixtures, clumps and small frames, in dumps, tables and logs."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import irmm_jax as irmm
from tests.files.test_logs import RUN, read

N = 2000
HALVES, ONES = 1 + np.arange(N) % 2, np.ones(N)


def grains(seed=0, count=N, speed=1.0, **more):
    """Columns of a Maxwellian with T_t = T_r = 1, if the speed is 1."""
    motion = np.random.default_rng(seed).normal(size=(6, count)) * speed
    motion[3:] /= 0.4**0.5 / 2
    names = "vx", "vy", "vz", "omegax", "omegay", "omegaz"
    return {"radius": np.full(count, 0.5)} | dict(zip(names, motion, strict=True)) | more


def measure(*frames):
    with Path("gas.dump").open("w") as file:
        for step, columns in enumerate(frames):
            rows = np.column_stack(list(columns.values()))
            file.write(f"ITEM: TIMESTEP\n{step}\nITEM: NUMBER OF ATOMS\n{len(rows)}\n")
            file.write(f"ITEM: ATOMS {' '.join(columns)}\n")
            np.savetxt(file, rows, "%s")
    return irmm.measure("gas.dump")


@pytest.mark.parametrize("wall_speed", [0, 0.3])
def test_a_wall_is_left_out_whatever_the_size_of_its_grains(caplog, wall_speed):
    gas = grains(type=ONES)
    wall = grains(count=500, speed=0, type=np.full(500, 2), radius=np.full(500, 0.1))
    wall["vx"] += wall_speed
    result = measure({name: np.r_[gas[name], wall[name]] for name in gas})
    assert "500 grains" in caplog.text and "frozen wall" in caplog.text
    assert result.equals(measure(gas))


@pytest.mark.parametrize(
    ("columns", "seen"),
    [
        (grains(speed=HALVES**-0.5, type=HALVES), "mixture, in which one type has 2"),
        (grains(radius=0.3 + 0.1 * HALVES), "mixture, with a radius from 0.4 to 0.5"),
        (grains(mass=0.5 + 0.5 * HALVES), "mixture, with a mass from 1 to 1.5"),
        (grains(id=2 * np.arange(N)), "span 3,999 grains, of which the dump has 2,000"),
        (grains(mol=1 + np.arange(N) // 10), "2,000 grains in 200 clumps"),
    ],
)
def test_a_mixture_or_clumps_are_warned_of_once(caplog, columns, seen):
    assert measure(columns, columns).mixture > 0
    assert caplog.text.count(seen) == 1


@pytest.mark.parametrize(
    "labels",
    [
        dict(id=np.random.default_rng(0).permutation(N) + 1, type=HALVES, mol=ONES),
        dict(type=np.array(["glass"] * N), mol=np.arange(N)),
        dict(radius=np.linspace(0.49, 0.51, N)),
    ],
)
def test_grains_of_one_kind_are_not(caplog, labels):
    assert "mixture" not in measure(grains(**labels))
    assert not [x for x in caplog.records if x.levelname == "WARNING"]


def test_a_table_may_name_its_types(caplog):
    kinds = np.array(["", "glass", "steel"])[HALVES]
    pd.DataFrame(grains(speed=HALVES**-0.5, Type=kinds)).to_csv("grains.csv", index=False)
    assert irmm.measure("grains.csv").mixture > 0 and "mixture" in caplog.text


def test_the_warning_reaches_the_fit_through_a_file(command):
    cooling = irmm.relax(irmm.Gas(0.8, 0.5), irmm.State(), np.arange(8.0), clock="physical")
    bodies = 1 + np.arange(N) // 2
    result = measure(*(grains(speed=x**0.5, mol=bodies) for x in np.asarray(cooling.temp_trans)))
    fitted = irmm.fit(result, "alpha", beta=0.5, outputs="temp_trans", starts=2)
    assert any("clumps" in x for x in fitted.warnings)
    assert command("measure gas.dump -o gas.csv")[0] == 0
    assert irmm.load("gas.csv").mixture == result.mixture
    _, output, messages = command("fit gas.csv --free alpha --beta 0.5 --starts 2")
    assert "joined in clumps" in output + messages


def test_small_frames_have_no_bias():
    result = measure(*(grains(seed, 6) for seed in range(3000)))
    for name, truth in dict(temp_trans=1, temp_rot=1, theta=1, a20=0, a02=0, a11=0, a00=0).items():
        assert abs(result[name].mean() - truth) < 4 * result[name].std() / 3000**0.5, name


def test_a_frame_with_too_few_grains_is_skipped(caplog):
    assert measure(grains(count=1), grains(), grains(count=1)).time.values.tolist() == [1]
    assert "left out, 2 in all" in caplog.text


def test_unknown_headings_are_refused_with_the_remedy():
    with pytest.raises(ValueError, match="--column vx=HEADING"):
        measure({"c_v[1]": ONES, "c_v[2]": ONES})


TWO_TYPES = "create_atoms 1 box\nset group all type/ratio 2 0.5 77\n"


@pytest.mark.parametrize(
    ("commands", "seen"),
    [
        (TWO_TYPES + "set type 1 diameter 1\nset type 2 diameter 2.0", "diameter to 1 and 2"),
        (TWO_TYPES + "set type 2 diameter 2", "diameter to 1 and 2"),
        (TWO_TYPES + "set type 1 mass 1\nset type 2 mass 8", "mass to 1 and 8"),
        ("set group all diameter v_size", "a variable"),
        ("fix in all pour 100 1 7 region top diam range 0.8 1.2", "from a distribution"),
        ("fix a all particletemplate/sphere 1 radius gaussian number 1 0.1", "a distribution"),
        (TWO_TYPES + "set type 1 diameter 2\nset type 2 diameter 2.0", ""),
        (TWO_TYPES + "set type 2 diameter 2\nset group all diameter 3", ""),
        ("create_atoms 1 box\nset type 1 diameter 0.003 density 2500", ""),
        ("set group all diameter 2\nset group wall diameter 1\nfix 1 wall freeze", ""),
    ],
)
def test_the_commands_of_a_log_show_a_mixture(caplog, commands, seen):
    assert ("mixture" in read(commands, RUN)) == ("mixture" in caplog.text) == bool(seen)
    assert seen in caplog.text


@pytest.mark.parametrize(("norm", "sharing"), [("no", 40), ("yes", 0.8)])
def test_the_frozen_grains_of_a_log_share_no_energy(caplog, norm, sharing):
    commands = "10 atoms in group wall", "fix 1 wall freeze", f"thermo_modify norm {norm}"
    assert read(*commands, RUN)["grains"].tolist() == [sharing] * 2
    assert "frozen wall" in caplog.text
