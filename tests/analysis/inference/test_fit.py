import numpy as np
import pytest

import irmm_jax as irmm
from experiments.coverage import CASES, TIMES, TRUTH, coverage, noisy_data
from tests import oracles


@pytest.mark.slow
def test_parameters_are_recovered_from_the_collision_rules_own_curves():
    truth = dict(alpha=0.65, beta=-0.2, kappa=0.3, theta=2.5, spin=0.4, time_unit=0.02)
    moments = oracles.relax(0.65, -0.2, 0.3, oracles.maxwellian(0.3, 2.5, 0.4), TIMES)
    data = {x: y for x, y in oracles.observe(0.3, moments).items() if x in ("theta", "spin", "a11")}
    data["spin"][::2] = np.nan
    result = irmm.fit(data | {"time": 0.02 * TIMES}, list(truth))
    assert result.converged and not result.warnings
    assert result.estimates == pytest.approx(truth, 1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize("errors_given", [True, False])
def test_the_intervals_cover_the_truth(errors_given):
    """Of 24 sets, fewer than 19 would be covered once in a thousand times."""
    covered, z = coverage(CASES["plain"]._replace(sets=24), errors_given, starts=4)
    assert covered.sum(0).min() >= 19
    assert z.std(0).min() > 0.6 and z.std(0).max() < 1.5  # so they are not too wide either


def test_errors_and_intervals_against_linear_least_squares():
    """Smooth grains have T_t = T_t(0) exp(-(1 - α²)τ/6), which is linear in T_t(0)."""
    shape, rng = np.exp(-0.75 / 6 * TIMES), np.random.default_rng(0)
    values, errors = rng.normal(2 * shape, 0.01), np.full(TIMES.size, 0.01)
    data = {"time": TIMES, "temp_trans": values, "temp_trans_error": errors}
    result = irmm.fit(data, "temp_trans", alpha=0.5, beta=-1, starts=4)
    best, stderr = values @ shape / (shape @ shape), 0.01 / np.linalg.norm(shape)
    assert result.stderr["temp_trans"] == pytest.approx(stderr, 1e-4)
    ends = (np.array(result.intervals["temp_trans"]) - best) / stderr
    assert ends == pytest.approx([-1.96, 1.96], abs=0.01)


@pytest.mark.slow
def test_parameters_that_the_data_cannot_separate_are_named():
    """Smooth grains show only the product of 1 - α² and the unit of time."""
    data = {"time": TIMES, "temp_trans": np.exp(-0.1 * TIMES)}
    result = irmm.fit(data, ["alpha", "time_unit", "temp_trans"], beta=-1)
    assert set(result.undetermined) == {"alpha", "time_unit"}
    assert np.isnan(result.estimates["alpha"]) and "do not determine alpha" in repr(result)
    assert result.estimates["temp_trans"] == pytest.approx(1)


@pytest.mark.slow
def test_a_search_cut_short_and_a_wrong_model_say_so():
    data = noisy_data(0, errors_given=True)
    short = irmm.fit(data, list(TRUTH), steps=0, starts=4)
    assert not short.converged and np.isnan(list(short.stderr.values())).all()
    assert "did not converge" in repr(short)
    assert "does not fit" in repr(irmm.fit(data, list(TRUTH), starts=4, spin=0.9))


@pytest.mark.parametrize(
    ("data", "arguments", "message"),
    [
        ({"theta": [1]}, {}, "among them `time`"),
        ({"time": [1, 2, 3], "speed": [1, 1, 1]}, {}, "no value of any"),
        ({"time": [1, 2], "theta": [1, 1]}, {}, "too few"),
        ({"time": [1, 2, 3], "theta": [1] * 3, "theta_error": [1, 0, 1]}, {}, "positive error"),
        (
            {"time": [1, 2, 3], "theta": [1] * 3},
            dict(free="alpha"),
            "beta must be free, or be given",
        ),
        ({}, dict(free=["alpha", "beta"], alpha=0.5), "both free and fixed"),
        ({}, dict(kapa=0.5), "did you mean kappa"),
        ({"time": [1, 2, 3], "theta": [1] * 3}, dict(bounds={"alpha": (0, 2)}), "alpha = 2"),
    ],
)
def test_bad_arguments(data, arguments, message):
    with pytest.raises(ValueError, match=message):
        irmm.fit(data, **arguments)


def test_masked_points_are_gaps_and_errors_under_a_near_name_are_refused():
    run = irmm.relax(irmm.Gas(0.8, 0.5), irmm.State(), np.arange(1.0, 11))
    theta = np.ma.masked_equal(np.where(run.times == 4, -999, run.theta), -999)
    data = {"time": run.times, "temp_trans": run.temp_trans, "theta": theta}
    result = irmm.fit(data)
    assert result.dof == 17 and result.estimates["beta"] == pytest.approx(0.5)
    for name in ("theta_err", "Theta_Error", "sigma_theta"):
        with pytest.raises(ValueError, match="call it theta_error"):
            irmm.fit(data | {name: np.ones(10)})
