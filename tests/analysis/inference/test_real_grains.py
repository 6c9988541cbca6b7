"""Fits of the hard models, with friction and with a known collision rate."""

import numpy as np
import pytest

import irmm_jax as irmm

TIMES = np.linspace(0, 20, 21)


def noisy(run, seed=0, **curves):
    random = np.random.default_rng(seed)
    return {x: y * getattr(run, x) * random.normal(1, 0.003, TIMES.size) for x, y in curves.items()}


def test_with_a_known_rate_one_temperature_gives_alpha():
    run = irmm.relax(
        irmm.Gas(0.9, 0.4), irmm.State(theta=0.5), TIMES, clock="physical", model="hard_spheres"
    )
    filled = np.pi / 6 * 4e6 * 0.002**3
    rate = (
        4
        * np.sqrt(np.pi)
        * 4e6
        * 0.002**2
        * (1 - filled / 2)
        / (1 - filled) ** 3
        * np.sqrt(0.25 / 3)
    )
    data = noisy(run, temp_trans=0.25) | {"time": TIMES / rate}
    known = dict(beta=0.4, theta=0.5, density=4e6, diameter=0.002, mass=3, model="hard_spheres")
    result = irmm.fit(data, lab=True, box=0.1, **known)
    assert abs(result.estimates["alpha"] - 0.9) < 3 * result.stderr["alpha"] < 0.005
    assert "time_unit" not in result.estimates and not result.warnings
    assert "vortices grow beyond" in irmm.fit(data, lab=True, box=1, **known).warnings[0]


def test_the_energies_of_disks_in_a_dense_gas(command):
    run = irmm.relax(
        irmm.Gas(0.9, 0.4), irmm.State(theta=0.5), TIMES, clock="physical", model="hard_disks"
    )
    rate = 2 * np.sqrt(np.pi) * 0.1 * (1 - 7 * np.pi / 640) / (1 - np.pi / 40) ** 2
    table = np.c_[TIMES / rate, 500 * run.temp_trans, 250 * run.temp_rot]
    np.savetxt("gas.ene", table, header="t ene_kin ene_rot", comments="")
    line = "fit gas.ene --lab --model hard_disks --density 0.1 --diameter 1"
    assert "pass --grains" in command(line)[2]
    status, report, _ = command(f"{line} --grains 500")
    result = {row.split()[0]: float(row.split()[1]) for row in report.splitlines()[1:5]}
    assert status == 0 and "The grains fill 8% of the box" in report
    assert result == pytest.approx({"alpha": 0.9, "beta": 0.4, "temp_trans": 1, "theta": 0.5}, 1e-4)


@pytest.mark.slow
def test_friction_is_found_and_beta_then_is_not():
    gas = irmm.Gas(0.85, 0.45, friction=0.12)
    run = irmm.relax(gas, irmm.State(theta=0.1), TIMES, clock="physical", model="hard_spheres")
    data = noisy(run, temp_trans=1, temp_rot=1) | {"time": TIMES}
    held = irmm.fit(data, ["alpha", "friction"], lab=True, beta=0.45, time_unit=1)
    for name, truth in (("alpha", 0.85), ("friction", 0.12)):
        assert abs(held.estimates[name] - truth) < 3 * held.stderr[name] < 0.02
    assert held.settings["model"] == "hard_spheres" and "effective" not in repr(held)
    assert (
        "beta" in irmm.fit(data, ["alpha", "beta", "friction"], lab=True, time_unit=1).undetermined
    )
    assert "beta is only an effective value" in repr(irmm.fit(data, lab=True))


def test_a_result_brings_its_model(command):
    command(
        "relax --alpha 0.9 --beta 0.4 --model hard_disks --clock physical --times 1:9:9 -o a.csv"
    )
    report = command("fit a.csv --outputs temp_trans,temp_rot")[1]
    assert "The hard_disks model on the physical clock" in report
    assert float(report.splitlines()[2].split()[1]) == pytest.approx(0.4, 1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"density": 0.01}, "both density and diameter"),
        ({"density": 2500, "diameter": 1}, "density counts the grains"),
        ({"density": 0.01, "diameter": 1, "time_unit": 1}, "leave out one"),
        ({"friction": 0.1, "model": "maxwell"}, "not part of the Maxwell model"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        irmm.fit({"time": TIMES, "temp_trans": 1 / (1 + TIMES)}, lab=True, **options)
