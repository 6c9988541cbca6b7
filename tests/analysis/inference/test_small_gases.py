"""Fits to the curves of one small gas, whose fluctuations persist."""

import numpy as np
import pytest

import irmm_jax as irmm
from experiments import coverage as independent
from experiments import small_gases


def test_the_errors_allow_for_persistent_fluctuations():
    fit = small_gases.fitted(small_gases.cooling_curves(500, 0))
    assert fit.correlated
    assert "pattern" not in repr(fit)
    assert 0.005 < fit.stderr["alpha"] < 0.05
    assert abs(fit.estimates["alpha"] - 0.9) < 3 * fit.stderr["alpha"]


@pytest.mark.slow
def test_the_intervals_cover_the_truth():
    shares = small_gases.coverage(500, 20)
    assert min(shares["alpha"], shares["friction"]) >= 0.8
    assert shares["pattern"] <= 0.1


def test_independent_noise_is_not_taken_for_a_random_walk():
    assert not any(irmm.fit(independent.video(seed), lab=True).correlated for seed in range(3))


def test_both_minima_are_found_from_any_seed():
    curves = small_gases.cooling_curves(500, 10)
    fits = [small_gases.fitted(curves, seed=seed, starts=4) for seed in range(3)]
    assert all("two minima" in repr(fit) for fit in fits)
    assert np.ptp([fit.estimates["friction"] for fit in fits]) < 1e-3


def test_the_command_fails_if_an_estimate_is_nan(command):
    run = irmm.relax(irmm.Gas(0.8, -1), irmm.State(), np.arange(1, 11))
    np.savetxt("data.txt", np.c_[run.times, run.a20], header="time a20")
    status, report, _ = command("fit data.txt --free alpha,kappa --beta -1")
    assert status == 1 and "nan" in report


def test_a_start_inside_the_data_leaves_out_the_earlier_rows():
    curves = independent.video(0)
    curves["temp_trans"][:10] = curves["temp_trans"][10]
    fit = irmm.fit(curves, lab=True, start=curves["time"][10])
    assert fit.data.time.min() == curves["time"][10]
    assert fit.estimates["alpha"] == pytest.approx(independent.LAB["alpha"], abs=0.03)
    with pytest.raises(ValueError, match="after the last row"):
        irmm.fit(curves, lab=True, start=1e3)
