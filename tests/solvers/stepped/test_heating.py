import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import irmm_jax as irmm
from tests import oracles
from tests.oracles import REFERENCE, error, outputs

TIMES = np.array([0.5, 2, 10])
GAS = irmm.Gas(0.7, 0)


@pytest.mark.parametrize("case", REFERENCE["driven"])
def test_reference_values(case):
    heating = irmm.Heating(*case["heating"]) if "heating" in case else None
    clock = case.get("clock", "collisions")
    run = irmm.relax(
        irmm.Gas(**case["gas"]), irmm.State(**case["state"]), TIMES, heating=heating, clock=clock
    )
    assert run.method == ("diffrax" if clock == "physical" else "propagator")
    assert error(run, case["expected"]) < (1e-6 if clock == "physical" else 1e-9)


@pytest.mark.parametrize(
    "options",
    [{}, {"clock": "physical"}, {"clock": "physical", "solver": diffrax.Tsit5()}],
    ids=["propagator", "physical", "another tableau"],
)
def test_many_heated_members_against_the_collision_rule(options):
    alpha, pulsed = np.linspace(0.1, 1, 300), bool(options)
    rate = (lambda t: 0.2 / (1 + t)) if pulsed else 0.2
    heating, state = irmm.Heating(rate, 0.05), irmm.State(1, 2, 0.3)
    run = irmm.relax(irmm.Gas(alpha, 0.3), state, TIMES, heating=heating, **options)
    for k in (0, 299):
        start, rates = oracles.maxwellian(0.4, 2, 0.3), lambda t: (0.2 / (1 + pulsed * t), 0.05)
        moments = oracles.relax(alpha[k], 0.3, 0.4, start, TIMES, False, rates, physical=pulsed)
        assert error(outputs(run, k), oracles.observe(0.4, moments)) < (1e-6 if pulsed else 1e-8)


def test_haffs_law():
    state, times = irmm.hcs(GAS), np.array([1, 100, 1e6])
    run = irmm.relax(GAS, irmm.State(4, state.theta), times, clock="physical")
    growth = 1 + state.zeta * times  # ν_M starts at 2
    np.testing.assert_allclose(run.temp_trans, 4 / growth**2, 1e-7)
    np.testing.assert_allclose(run.tau, 2 * np.log(growth) / state.zeta, 1e-7)


def test_a_schedule_equals_runs_joined_at_each_members_own_jumps():
    jump = np.array([1.0, 2.0, 20.0])  # between two times, on one, and after all
    pulse = irmm.Schedule([jump, jump + 1e-3], [0.3, 500, 0])
    run = irmm.relax(GAS, irmm.State(spin=0.4), TIMES, heating=irmm.Heating(pulse, 0.05))
    for k, when in enumerate(jump):
        state, now = irmm.State(spin=0.4), 0
        for end, rate in zip(np.minimum([when, when + 1e-3, 10], 10), pulse.rates, strict=True):
            if end > now:
                times = (end - now) * np.array([0.3, 0.6, 1])
                state = irmm.relax(GAS, state, times, heating=irmm.Heating(rate, 0.05)).final
                now = end
        for name in ("temp_trans", "theta", "a20", "a11"):
            assert getattr(run, name)[k, -1] == pytest.approx(float(getattr(state, name)), 1e-7)


def test_a_function_of_time_against_the_collision_rule():
    heating = irmm.Heating(lambda t: 0.3 * jnp.sin(t) ** 2, 0.1)
    gas = irmm.Gas(0.7, 0, augmented=True)
    run = irmm.relax(gas, irmm.State(1, 2, 0.3), TIMES, heating=heating, clock="physical")
    start, rates = oracles.maxwellian(0.4, 2, 0.3), lambda t: (0.3 * np.sin(t) ** 2, 0.1)
    moments = oracles.relax(0.7, 0, 0.4, start, TIMES, True, rates, physical=True)
    assert error(run, oracles.observe(0.4, moments)) < 1e-6


@pytest.mark.slow
def test_derivatives_in_what_a_function_closes_over_a_jump_and_a_time():
    """Elastic smooth grains keep all their heat, so T_t is the integral of the rate."""

    def temperatures(amplitudes, jump, end):
        heating = irmm.Heating(lambda t: amplitudes * t, irmm.Schedule([jump], [0.5, 0.2]))
        run = irmm.relax(irmm.Gas(1, -1), irmm.State(), [end], heating=heating)
        return run.temp_trans[1, 0] + run.temp_rot[0, 0]

    slopes = jax.grad(temperatures, (0, 1, 2))(jnp.array([0.1, 0.3]), 1.0, 4.0)
    np.testing.assert_allclose(np.hstack(slopes), [0, 8, 0.3, 0.3 * 4 + 0.2], atol=1e-7)


@pytest.mark.slow
def test_a_rate_that_turns_negative_fails_with_a_status():
    run = irmm.relax(GAS, irmm.State(), TIMES, heating=irmm.Heating(lambda t: 1 - t))
    assert run.status == irmm.Status.NOT_FINITE
    assert np.isnan(run.temp_trans).tolist() == [False, True, True]


def test_the_steady_state_is_where_long_runs_end():
    gas = irmm.Gas([0.7, 0.3, 0.9, 0.5], [0, 0.8, -0.6, 0.2], [0.4, 0.1, 0.6, 0])
    heating = irmm.Heating([0.2, 0, 1, 0.3], [0.05, 0.4, 0, 0.1])
    steady = irmm.steady_state(gas, heating)
    run = irmm.relax(gas, irmm.State(spin=0.3), [0, 5e3, 1e4], heating=heating)
    assert not np.any(steady.status)
    assert error(steady, outputs(run, np.s_[:, -1])) < 1e-9


def test_the_steady_state_on_the_physical_clock():
    heating = irmm.Heating(0.2, 0.05)
    run = irmm.relax(GAS, irmm.State(), [1, 2, 300], heating=heating, clock="physical")
    assert error(irmm.steady_state(GAS, heating, "physical"), outputs(run, -1)) < 1e-6


def test_steady_states_that_are_special_or_missing():
    a = 0.6
    result = irmm.steady_state(irmm.Gas([a, a, 1], [-1, -1, 1]), irmm.Heating(0.1, [0, 0.1, 0]))
    assert result.a20[0] == pytest.approx(
        6 * (1 - a) ** 2 * (1 + a) / (45 - 29 * a + 3 * a**2 - 3 * a**3)
    )
    assert result.status.tolist() == [
        irmm.Status.ARBITRARY,
        irmm.Status.DIVERGENT,
        irmm.Status.DIVERGENT,
    ]
    assert np.isnan(result.temp_rot).all()
    with pytest.raises(ValueError, match="cooling state"):
        irmm.steady_state(GAS, irmm.Heating())


@pytest.mark.parametrize("backend", ["llvm", "xla"])
def test_spins_stay_heated_while_smooth_grains_freeze(backend):
    """T_t falls past the limits that the equations put on it and on θ."""
    gas, heating, times = irmm.Gas(0.3, -1), irmm.Heating(0, 0.1), np.array([100, 4000])
    run = irmm.relax(gas, irmm.State(), times, "diffrax", heating=heating, backend=backend)
    assert run.temp_rot == pytest.approx(1 + 0.1 * times, 1e-7)
