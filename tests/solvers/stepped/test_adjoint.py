"""Gradients in many parameters of a protocol, which take one backward pass."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import irmm_jax as irmm
from irmm_jax.backends.seam import derivatives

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
