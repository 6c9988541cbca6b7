"""Long schedules, which are held in arrays."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import irmm_jax as irmm
from irmm_jax.backends.tracing.program import trace_kernel

KEEPS_HEAT = irmm.Gas(1, -1), irmm.State()
JUMPS, RATES = np.arange(1, 50) / 4, 1 + np.sin(np.arange(50.0))


def heat(schedule, times=(1, 7.1, 20), **options):
    return irmm.relax(*KEEPS_HEAT, times, heating=irmm.Heating(schedule), **options).temp_trans - 1


def integral(jumps, rates, times=(1, 7.1, 20), start=0):
    edges = np.r_[0, jumps, np.inf]
    return np.array([np.diff(np.clip(edges, start, end)) @ rates for end in times])


@pytest.mark.parametrize("form", [np.array, jnp.array, list, iter, lambda x: list(map(float, x))])
def test_any_kind_of_sequence_gives_the_integral(form):
    schedule = irmm.Schedule(form(JUMPS), form(RATES))
    np.testing.assert_allclose(heat(schedule), integral(JUMPS, RATES), 1e-12)


def test_a_new_length_compiles_nothing():
    heat(irmm.Schedule(JUMPS, RATES))
    traced = trace_kernel.cache_info().misses
    jumps, rates = np.arange(1, 10_000) / 500, np.arange(10_000) % 3
    np.testing.assert_allclose(heat(irmm.Schedule(jumps, rates)), integral(jumps, rates), 1e-10)
    assert trace_kernel.cache_info().misses == traced


@pytest.mark.parametrize("start", [0.6, 0.75, 15])
def test_a_run_may_start_anywhere_in_it(start):
    found = heat(irmm.Schedule(JUMPS, RATES), [20], start=start)
    np.testing.assert_allclose(found, integral(JUMPS, RATES, [20], start), 1e-12)


def test_members_with_their_own_rates_by_broadcasting_and_by_vmap():
    rates = np.outer([1, 2, 3], RATES)
    expected = np.outer([1, 2, 3], integral(JUMPS, RATES))
    np.testing.assert_allclose(heat(irmm.Schedule(JUMPS, rates.T)), expected, 1e-12)
    mixed = irmm.Schedule(JUMPS, [*RATES[:-1], np.array([RATES[-1], 0])])
    np.testing.assert_allclose(heat(mixed)[0], expected[0], 1e-12)
    schedules = jax.vmap(irmm.Schedule, (None, 0))(JUMPS, rates)
    np.testing.assert_allclose(jax.vmap(heat)(schedules), expected, 1e-12)
    np.testing.assert_allclose(heat(schedules), expected, 1e-12)


def test_invalid_entries_are_refused_or_get_a_status():
    with pytest.raises(ValueError, match="times must increase"):
        irmm.Schedule(JUMPS[::-1], RATES)
    with pytest.raises(ValueError, match="heating trans = -"):
        irmm.Heating(irmm.Schedule(JUMPS, RATES - 1))

    @jax.jit
    def status(rates):
        heating = irmm.Heating(irmm.Schedule(JUMPS, rates))
        return irmm.relax(*KEEPS_HEAT, [1], heating=heating).status

    assert status(np.stack([RATES, np.r_[RATES[:-1], -1]], 1)).tolist() == [0, irmm.Status.INVALID]


def test_its_fields_read_as_tuples_do():
    schedule = irmm.Schedule(JUMPS, RATES)
    assert len(schedule.rates) == 50 and schedule.times[-1] == JUMPS[-1]
    assert schedule.rates[:2] == tuple(RATES[:2]) and (0.0, *schedule.times)[1] == JUMPS[0]
    for convert in (np.array, jnp.array, jnp.asarray, jnp.stack, list):
        np.testing.assert_array_equal(convert(schedule.rates), RATES)


def test_events_and_the_vector_field_read_it_too():
    gas, steady = irmm.Gas(0.8, 0.5), irmm.Heating(0.2, 0.05)
    late = irmm.Heating(irmm.Schedule(JUMPS, [*RATES[:-1], 0.2]), 0.05)
    event = irmm.settling_time(gas, irmm.State(), "temp_trans", heating=late)
    there = irmm.relax(gas, irmm.State(), [float(event.time)], heating=late).temp_trans[0]
    assert there - irmm.steady_state(gas, steady).temp_trans == pytest.approx(0.01, 1e-5)
    system = irmm.MomentEquations(gas)
    y = system.initial(irmm.State())
    expected = system(0, y, heating=irmm.Heating(RATES[2], 0.05))
    np.testing.assert_allclose(system(JUMPS[1], y, heating=late), expected)
