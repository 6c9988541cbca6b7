"""Gradients in many parameters of a protocol, which take one backward pass."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import irmm_jax as irmm
from irmm_jax.backends.jax_interface import derivatives
from irmm_jax.ode import adjoint

pytestmark = pytest.mark.slow
GAS = irmm.Gas(0.8, 0.5)


@pytest.fixture
def backward_passes(monkeypatch):
    calls, pullback = [], derivatives.pullback
    monkeypatch.setattr(derivatives, "pullback", lambda *x: calls.append(1) or pullback(*x))
    return calls


def test_a_schedules_rates_and_jumps_among_members_of_which_one_is_invalid(backward_passes):
    def loss(p):
        heating = irmm.Heating(irmm.Schedule(p[:20], p[20:41]), 0.05)
        gas = jax.jit(irmm.Gas)(p[41] + jnp.array([0, 0.1, 5]), 0.5)  # traced, so not refused
        run = irmm.relax(
            gas, irmm.State(spin=0.3), [1, 4.5], heating=heating, clock="physical", start=0.5
        )
        return jnp.nansum(run.temp_trans + run.a11) + jnp.nansum(run.final.theta)

    rng = np.random.default_rng(0)
    point, way = np.r_[np.linspace(0.3, 5, 20), rng.uniform(0.1, 1, 21), 0.7], rng.normal(size=42)
    gradient = jax.grad(loss)(point)
    assert backward_passes
    difference = (loss(point + 1e-5 * way) - loss(point - 1e-5 * way)) / 2e-5
    np.testing.assert_allclose(gradient @ way, difference, 1e-5)
    np.testing.assert_allclose(gradient @ way, jax.jvp(loss, [point], [way])[1], 1e-7)


def test_waves_of_no_amplitude_on_a_steady_state_against_a_closed_form(backward_passes):
    """The values alone would take one step. Smooth grains obey dT/dτ = H - T/8."""
    k = np.arange(1, 41) / 4

    def last(amplitudes):
        heating = irmm.Heating(lambda t: 1 / 8 + amplitudes @ jnp.cos(k * t))
        return irmm.relax(irmm.Gas(0.5, -1), irmm.State(), [6], heating=heating).temp_trans[0]

    expected = ((np.exp(6j * k) - np.exp(-6 / 8)) / (1 / 8 + 1j * k)).real
    np.testing.assert_allclose(jax.jit(jax.grad(last))(np.zeros(40)), expected, atol=1e-7)
    assert backward_passes


def assert_modes_agree(function, point):
    backward, forward = jax.grad(function)(point), jax.jacfwd(function)(point)
    np.testing.assert_allclose(backward, forward, atol=1e-7 * abs(forward).max(), equal_nan=False)


def test_the_values_and_knots_of_a_table_at_many_times(backward_passes):
    def loss(x):
        heating = irmm.Heating(lambda t: jnp.interp(t % 7, jnp.repeat(x[:20], 2)[1:], x[20:]))
        run = irmm.relax(GAS, irmm.State(), np.linspace(0, 20, 100), heating=heating)
        return (run.temp_trans * run.a20).sum()

    assert_modes_agree(loss, np.r_[np.linspace(0.1, 6.7, 20), np.random.default_rng(0).random(39)])
    assert backward_passes


def test_a_schedule_with_a_long_pause(backward_passes):
    def last(rates):
        heating = irmm.Heating(irmm.Schedule(np.linspace(0, 50, 41)[1:-1], rates))
        return irmm.relax(GAS, irmm.State(), [50], heating=heating).temp_trans[0]

    rates = 1.0 * (np.arange(40) >= 30)
    differences = [(last(rates + x) - last(rates)) for x in np.eye(40)]  # T_t is linear in them
    np.testing.assert_allclose(jax.grad(last)(rates), differences, atol=1e-8)
    assert backward_passes


def test_a_run_longer_than_the_tape_of_hard_disks_without_spin(backward_passes, monkeypatch):
    def loss(x):
        def rate(t):
            return jnp.where(t > x[0], jnp.sqrt(t - x[0]), 0) + jnp.interp(t, np.arange(34), x[2:])

        given = irmm.Gas(x[1], 0.5), irmm.State(theta=0), jnp.array([0, 1, 5]) * x[0]
        run = irmm.relax(*given, heating=irmm.Heating(rate), model="hard_disks")
        return jnp.nansum(run.a02) + run.temp_rot.sum()

    monkeypatch.setattr(adjoint, "_LONGEST", 50)
    assert_modes_agree(loss, np.r_[1.3, 0.8, np.linspace(0.1, 1, 34)])
    assert backward_passes


def test_more_times_than_parameters_still_take_one_backward_pass(backward_passes):
    def total(values):
        heating = irmm.Heating(lambda t: jnp.interp(t, np.arange(40), values))
        return irmm.relax(GAS, irmm.State(), np.arange(1001), heating=heating).temp_trans.sum()

    assert jax.jit(jax.grad(total)).lower(np.ones(40)).out_info.shape == (40,) and backward_passes


KNOTS = np.linspace(0, 5, 40)


def test_the_gradient_from_grains_at_rest(backward_passes):
    def theta(x):
        heating = irmm.Heating(lambda t: jnp.interp(t, KNOTS, x[1:]))
        return irmm.relax(GAS, irmm.State(theta=x[0]), [0, 5], heating=heating).theta.sum()

    point = np.r_[0, np.full(40, 0.1)]
    difference = (theta(point + 1e-6 * np.eye(41)[0]) - theta(point)) / 1e-6
    assert jax.grad(theta)(point)[0] == pytest.approx(float(difference), 1e-5)
    assert backward_passes


def test_a_member_that_overflows_later_leaves_the_gradient_finite(backward_passes):
    def early(values):
        heating = irmm.Heating(lambda t: jnp.where(t < 5, jnp.interp(t, KNOTS, values), 0))
        run = irmm.relax(irmm.Gas([0.8, 0.3], [0.5, -1]), irmm.State(), [5, 800], heating=heating)
        return run.temp_trans[:, 0].sum()

    with jax.enable_x64(False):
        ones = np.ones(40, np.float32)
        # T_t is linear in the rates.
        np.testing.assert_allclose(jax.grad(early)(ones).sum(), early(2 * ones) - early(ones), 1e-4)
    assert backward_passes


def test_curvature_and_transposes_in_the_rates_and_jumps_of_a_schedule(backward_passes):
    def theta(x):
        heating = irmm.Heating(irmm.Schedule(x[:39], x[39:]))
        return irmm.relax(GAS, irmm.State(), [0.5, 2, 5], heating=heating).theta

    point = np.r_[np.linspace(0.1, 4.8, 39), 0.3 + 0.2 * np.sin(np.arange(40))]
    way, gradient = np.cos(np.arange(79.0)), jax.jit(jax.grad(lambda x: theta(x).sum()))
    differences = (gradient(point + 1e-5 * way) - gradient(point - 1e-5 * way)) / 2e-5
    np.testing.assert_allclose(jax.jvp(gradient, [point], [way])[1], differences, atol=1e-7)
    assert backward_passes

    value, backward = jax.vjp(theta, point)
    (forward,) = jax.linear_transpose(lambda x: backward(x)[0], value)(way)
    differences = (theta(point + 1e-5 * way) - theta(point - 1e-5 * way)) / 2e-5
    np.testing.assert_allclose(forward, differences, atol=1e-7)


def test_members_with_long_schedules_of_their_own(backward_passes):
    """Elastic smooth grains keep their heat, so each rate counts as long as it lasts."""
    jumps = np.outer(np.arange(1, 40), [0.1, 0.2, 0.25])

    def heat(rates):
        heating = irmm.Heating(irmm.Schedule(jumps, rates))
        return irmm.relax(irmm.Gas(1, -1), irmm.State(), [10], heating=heating).temp_trans.sum()

    durations = np.diff(np.r_[np.zeros((1, 3)), jumps, np.full((1, 3), 10)], axis=0)
    np.testing.assert_allclose(jax.grad(heat)(np.ones((40, 3))), durations, 1e-9)
    assert backward_passes


def test_an_empty_ensemble_has_the_gradient_zero():
    def total(values):
        heating = irmm.Heating(lambda t: jnp.interp(t, KNOTS, values))
        return irmm.relax(irmm.Gas([], 0.5), irmm.State(), [5], heating=heating).temp_rot.sum()

    np.testing.assert_array_equal(jax.grad(total)(np.ones(40)), 0)
