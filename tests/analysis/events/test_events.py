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


def test_no_excursion_is_missed_however_short():
    gas, on = irmm.Gas(0.8, 0.5), np.linspace(20, 90, 50)
    heating = irmm.Heating(irmm.Schedule([on, on + 0.1], [0.2, 0.8, 0.2]))
    event = irmm.settling_time(gas, irmm.State(), "temp_trans", 0.05, heating=heating)
    assert not event.status.any() and (event.time > on + 0.1).all()
    # A smooth hump leaves a band that is a millionth lower than itself for a moment only.
    gas, state = irmm.Gas(1, 1), irmm.State(theta=0.1)
    peak = irmm.overshoot(gas, state, "a02")
    settled = irmm.settling_time(gas, state, "a02", peak.height * (1 + np.array([-1e-6, 1e-6])))
    assert 0 < settled.time[0] - peak.time < 1e-2 and settled.time[1] == 0


@pytest.mark.parametrize("is_function", [False, True])
def test_a_peak_at_a_switch_moves_with_the_switch(is_function):
    def peak(x):
        rate = irmm.Schedule([20.0, x[1]], [0.2, 1.2, 0.2])
        heating = irmm.Heating((lambda t: 0.2 + (t > 20) * (t < x[1])) if is_function else rate)
        given = irmm.Gas(x[0], 0.5), irmm.State(0.3, 0.5), "temp_trans"
        return jax.numpy.stack(irmm.overshoot(*given, heating=heating, target=0.8)[:2])

    x = np.array([0.8, 22.0])
    differences = np.array([(peak(x + 1e-4 * e) - peak(x - 1e-4 * e)) / 2e-4 for e in np.eye(2)])
    np.testing.assert_allclose(differences[:, 0], [0, 1], atol=1e-9)
    np.testing.assert_allclose(jax.jacfwd(peak)(x), differences.T, atol=1e-5)


def test_first_and_second_derivatives_of_a_smooth_peak_and_of_a_crossing():
    def times(alpha):
        hot, cool = irmm.State(2, 0.1), irmm.State(0.2, 9)
        peak = irmm.overshoot(irmm.Gas(alpha, 1), irmm.State(theta=0.1), "a02")
        return (
            peak.time + peak.height + irmm.crossing_time(irmm.Gas(alpha - 0.4, 0.9), hot, cool).time
        )

    below, middle, above = times(0.9 + 3e-3 * np.arange(-1, 2)).tolist()
    assert jax.grad(times)(0.9) == pytest.approx((above - below) / 6e-3, 1e-3)
    assert jax.hessian(times)(0.9) == pytest.approx((above - 2 * middle + below) / 9e-6, 1e-2)


def test_an_unheated_member_among_heated_ones_settles_as_a_cooling_gas():
    given = irmm.Gas(0.8, 0.5), irmm.State(), "theta"
    event = irmm.settling_time(*given, heating=irmm.Heating([0, 0.1]))
    assert event.time[0] == pytest.approx(float(irmm.settling_time(*given).time), 1e-7)
