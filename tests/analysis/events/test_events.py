import jax
import numpy as np
import pytest

import irmm_jax as irmm
from irmm_jax import Status


def test_settling_against_a_closed_form_with_its_derivative():
    """For elastic smooth grains a20 decays as exp(-4τ/15)."""

    def settle(a20):
        event = irmm.settling_time(irmm.Gas(1, -1), irmm.State(a20=a20), "a20", 0.01)
        return event.time.sum(), event

    start = np.array([0.5, -0.2, 0.005])
    slope, event = jax.grad(settle, has_aux=True)(start)
    np.testing.assert_allclose(event.time, np.maximum(15 / 4 * np.log(abs(start) / 0.01), 0), 1e-6)
    np.testing.assert_allclose(slope, [15 / 4 / 0.5, 15 / 4 / -0.2, 0], 1e-6)


def test_settling_is_the_last_entry_and_has_a_status_where_there_is_none():
    gas = irmm.Gas([1, 0.4, 0.4], [1, -0.9, -0.45])
    event = irmm.settling_time(gas, irmm.State(theta=0.1), "a02")
    assert event.status.tolist() == [0, Status.DIVERGENT, Status.NO_EVENT]
    assert np.isnan(event.time[1:]).all()
    # a02 starts inside the band, leaves it and comes back.
    run = irmm.relax(irmm.Gas(1, 1), irmm.State(theta=0.1), [0, 1, event.time[0]])
    assert run.a02[1] > 0.01 and run.a02[2] == pytest.approx(0.01, 1e-6)


def test_the_kovacs_hump_of_two_exponentials():
    """T starts at its steady value, so T - T∞ = c (exp(-λ₁τ) - exp(-λ₂τ))."""
    gas, heating = irmm.Gas(0.7, 0), irmm.Heating(0.2, 0.05)
    c, steady = irmm.coefficients(gas), irmm.steady_state(gas, heating)
    matrix = np.array([[c.chi_20_20, 10 * c.chi_20_02], [c.chi_02_20 / 10, c.chi_02_02]])
    (slow, fast), modes = np.linalg.eigh(matrix)
    shift = np.array([0.1, -0.1, 0])
    trans, rot = steady.temp_trans + shift, steady.temp_rot - shift
    event = irmm.overshoot(gas, irmm.State(trans, rot / trans), "temperature", heating=heating)
    time = np.log(fast / slow) / (fast - slow)
    size = (modes[0, 0] ** 2 - modes[1, 0] ** 2) / 2 * (np.exp(-slow * time) - np.exp(-fast * time))
    np.testing.assert_allclose(event.time, [time, time, np.nan], 1e-6)
    np.testing.assert_allclose(event.height, [0.1 * size, -0.1 * size, np.nan], 1e-6)
    assert event.status.tolist() == [0, 0, Status.NO_EVENT]


def test_crossing_of_two_runs():
    gas, cool = irmm.Gas(0.5, 0.9), irmm.State(0.2, 9)
    hot = irmm.State([2, 20, 0.2], [0.1, 0.1, 9])  # overtakes; is too hot; is the same
    event = irmm.crossing_time(gas, hot, cool)
    assert event.status.tolist() == [0, Status.NO_EVENT, Status.NO_EVENT]
    times = event.time[0] * np.array([0.5, 1, 2])
    gap = irmm.relax(gas, hot, times).temperature[0] - irmm.relax(gas, cool, times).temperature
    assert gap[0] > 0 > gap[2] and abs(gap[1]) < 1e-9


def test_an_output_without_a_stationary_value_needs_a_target():
    with pytest.raises(ValueError, match="give a target"):
        irmm.settling_time(irmm.Gas(0.5, 0.5), irmm.State(), "temperature")
