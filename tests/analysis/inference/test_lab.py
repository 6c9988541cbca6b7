"""Fits to what a laboratory measures."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import irmm_jax as irmm
from experiments.coverage import LAB, video
from tests import oracles

FREE = ["alpha", "beta", "temp_trans", "time_unit"]


@pytest.fixture(scope="module")
def haff():
    """The plain model with α = 0.9 and β = 0.3, recorded from t = 2.5 with 2% of noise."""
    times, rng = np.linspace(0, 30, 31), np.random.default_rng(0)
    exact = oracles.observe(
        0.4, oracles.relax(0.9, 0.3, 0.4, oracles.maxwellian(0.4), times, physical=True)
    )
    return {"time": 2.5 + times / 10} | {
        x: 1e4 * exact[x] * rng.normal(1, 0.02, 31) for x in ("temp_trans", "temp_rot")
    }


def assert_consistent(result):
    for name, (low, high) in result.intervals.items():
        estimate, error = result.estimates[name], result.stderr[name]
        assert low <= estimate <= high and 1.4 < max(high - estimate, estimate - low) / error < 2.9


def test_a_film_in_seconds_and_joules_needs_no_other_option():
    result = irmm.fit(video(0) | {"a20": np.ones(41)}, lab=True)
    assert all(abs(result.estimates[x] - y) < 3 * result.stderr[x] < 0.02 for x, y in LAB.items())
    assert not result.warnings and set(result.data.output) == {"temp_trans", "temp_rot"}
    assert result.maxwell_alpha[0] == pytest.approx(
        float(irmm.maxwell_alpha(result.estimates["alpha"]))
    )
    assert "grains' own" in repr(result) and result.to_dict()["backend"] == "llvm"
    assert_consistent(result)
    assert [axes.get_yscale() for axes in irmm.plot(result).axes] == ["log", "linear"] * 2


def test_the_clock_and_the_start(haff):
    result = irmm.fit(pd.DataFrame(haff).set_index("time"), FREE, clock="physical", start=2.5)
    assert all(
        abs(result.estimates[x] - y) < 3 * result.stderr[x]
        for x, y in (("alpha", 0.9), ("beta", 0.3))
    )
    assert result.grain_alpha[0] == pytest.approx(
        float(irmm.hard_sphere_alpha(result.estimates["alpha"]))
    )


@pytest.mark.slow
def test_the_wrong_clock_is_pointed_out_in_words_and_in_the_picture(haff):
    result = irmm.fit(haff, FREE, starts=8)
    assert "pass --clock physical --start 2.5" in repr(result)
    assert_consistent(result)
    assert "Doubtful" in irmm.plot(result).get_suptitle()


def test_a_first_frame_without_rotation_and_a_heating_that_is_not_known():
    times, gas = np.linspace(0, 20, 21), irmm.Gas(0.85, 0.45, augmented=True)
    run = irmm.relax(gas, irmm.State(theta=0), times, heating=irmm.Heating(0.05), clock="physical")
    data = {"time": times / 100} | {x: getattr(run, x) for x in ("temp_trans", "temp_rot")}
    data |= {f"{x}_error": 0.002 * data[x] for x in ("temp_trans", "temp_rot")}
    result = irmm.fit(data, [*FREE, "theta", "heat_trans"], lab=True)
    expected = dict(alpha=0.85, beta=0.45, temp_trans=1, time_unit=0.01, theta=0, heat_trans=5)
    assert result.estimates == pytest.approx(expected, 1e-3, 1e-5) and not result.warnings


@pytest.mark.parametrize("suffix", [".csv", ".nc"])
def test_a_result_of_relax_brings_its_own_settings(command, suffix):
    line = "relax --alpha 0.8 --beta 0.5 --kappa 0.6 --theta 3 --spin 0.2 --augmented --start 1"
    command(
        f"{line} --clock physical --heat-trans 0.1 --times 2:9:8"
        f" --outputs temp_trans,theta -o run{suffix}"
    )
    status, report, _ = command(f"fit run{suffix} --starts 8")
    assert status == 0 and [line.split()[1] for line in report.splitlines()[1:3]] == ["0.8", "0.5"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("alpha,time,theta\n0.6,0,1\n0.6,1,0.9\n0.9,0,1\n0.9,1,0.8\n", "several gases"),
        ("material,time,theta\na,0,1\na,1,0.9\nb,0,1\nb,1,0.8\n", "several gases"),
        ("time,T\n0,1\n1,0.9\n2,0.8\n", "--column temp_trans=T"),
        ("t,Tt (J),Tr (mJ)\n0,1,1\n1,0.9,1\n", "one unit"),
    ],
)
def test_data_that_cannot_be_fitted_as_they_are(command, content, message):
    Path("data.csv").write_text(content)
    status, _, messages = command("fit data.csv --quiet")
    assert status == 2 and message in messages
