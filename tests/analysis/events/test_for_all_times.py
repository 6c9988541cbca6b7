"""An event with `SUCCESS` holds at all later times. The references are dense samples of runs."""

import math

import jax
import numpy as np
import pytest

import irmm_jax as irmm
from irmm_jax import Status
from tests import oracles

WATCHED = ["theta", "a20", "a02", "a00"]
HEATING = irmm.Heating(0.2, 0.05)


def typed_gases(seed, count):
    """Round numbers and the ends of each range, with nearly smooth grains and some beside β₀."""
    rng = np.random.default_rng(seed)
    alpha = rng.choice([0, 0.1, 0.5, 0.7, 0.9, 0.99, 1], count)
    kappa = rng.choice([0.01, 0.1, 0.4, 2 / 3], count)
    beta = rng.choice([-0.999, -0.99, -0.9, -0.5, 0, 0.3, 0.5, 0.9, 1], count)
    beside = np.asarray(irmm.beta0(alpha, kappa)) + rng.choice([1e-2, 1e-4], count)
    beta = np.where((rng.random(count) < 0.2) & (beside < 1), beside, beta)
    theta, spin = rng.choice([1e-3, 0.1, 1, 10, 100], count), rng.choice([0, 0, 0.5, 1], count)
    return irmm.Gas(alpha, beta, kappa), irmm.State(theta=theta, spin=spin)


def check_settling(event, times, away, tolerance=0.01):
    """The last sample outside the band must be the last before the event."""
    is_outside = abs(away) > tolerance
    last = np.where(is_outside.any(-1), len(times) - np.argmax(is_outside[..., ::-1], -1), 0)
    edges = np.r_[0, times, np.inf]
    # A hump that only just leaves the band may lie between two samples.
    is_hump = np.diff(abs(away), prepend=0) * np.diff(abs(away), append=0) < 0
    is_beside = abs(times - np.asarray(event.time)[..., None]) < 0.05 * times
    has_grazed = (is_hump & is_beside & (abs(away) > 0.999 * tolerance)).any(-1)
    is_timely = (event.time <= edges[last + 1] * (1 + 1e-6)) | has_grazed
    is_right = (edges[last] * (1 - 1e-6) <= event.time) & is_timely
    assert is_right[event.status == Status.SUCCESS].all()


def check_overshoot(event, away, size):
    side = np.where(abs(away[..., :1]) > 1e-7 * size[..., None], np.sign(away[..., :1]), 0)
    excursions = np.where(side == 0, abs(away), -side * away)
    farthest, is_rising = excursions.max(-1), excursions.argmax(-1) == away.shape[-1] - 1
    is_found, is_absent = event.status == Status.SUCCESS, event.status == Status.NO_EVENT
    np.testing.assert_array_less(-1e-7, ((abs(event.height) - farthest) / size)[is_found])
    np.testing.assert_allclose(abs(event.height)[is_found], farthest[is_found], 2e-2, 1e-7)
    assert (farthest < 1e-6 * size)[is_absent & ~is_rising].all()


def departures(run, limit):
    """The watched outputs less their limits, by member, output and time, and their sizes."""
    limits = np.stack([getattr(limit, x) for x in WATCHED], -1)
    curves = np.stack([getattr(run, x) for x in WATCHED], -2)
    return curves - limits[..., None], 1 + abs(limits)


@pytest.mark.parametrize("heating", [None, pytest.param(HEATING, marks=pytest.mark.slow)])
def test_the_exact_search_over_the_whole_domain(heating):
    (gas, state), times = typed_gases(0, 300), np.r_[0, np.geomspace(1e-6, 1e10, 1500)]
    limit = irmm.steady_state(gas, heating) if heating else irmm.hcs(gas)
    away, size = departures(irmm.relax(gas, state, times, heating=heating), limit)
    options = dict(heating=heating, horizon=math.inf)
    settling = irmm.settling_time(gas, state, WATCHED, **options)
    swing = irmm.overshoot(gas, state, WATCHED, **options)
    check_settling(settling, times, away)
    check_overshoot(swing, away, size)
    exists = np.isfinite(size) & (size < 1e5)
    assert (settling.status[exists] == Status.SUCCESS).all() and np.nanmax(settling.time) > 1e4
    assert np.isin(swing.status[exists], [Status.SUCCESS, Status.NO_EVENT]).all()
    assert (settling.status[~np.isfinite(size)] == Status.DIVERGENT).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        dict(heating=HEATING, clock="physical"),
        dict(heating=HEATING, drag=irmm.Drag(0.1, 0.01)),
        dict(model="hard_spheres"),
    ],
    ids=["physical", "drag", "hard"],
)
def test_the_stepped_search_over_the_whole_domain(options):
    (gas, state), times = typed_gases(1, 120), np.r_[0, np.geomspace(1e-6, 3e4, 1000)]
    if "model" in options:
        state = irmm.State(theta=state.theta)
    limit = (irmm.steady_state if "heating" in options else irmm.hcs)(gas, **options)
    away, size = departures(irmm.relax(gas, state, times, rtol=1e-11, **options), limit)
    settling = irmm.settling_time(gas, state, WATCHED, horizon=3000, **options)
    swing = irmm.overshoot(gas, state, WATCHED, horizon=3e4, **options)
    check_settling(settling, times, away)
    check_overshoot(swing, away, size)
    has_settled = (abs(away[..., times > 1000]) < 0.005).all(-1) & (limit.status == 0)[:, None]
    is_plain = limit.mu_min > 1e-3
    if "model" in options:  # whose closure is not trusted where a cumulant is large
        is_plain &= abs(away[:, 1:]).max((1, 2)) < 0.3
    statuses = settling.status[has_settled & is_plain[:, None]]
    assert statuses.size > 50 and not statuses.any()


@pytest.mark.slow
@pytest.mark.parametrize("grains", [(0.8, 0.5, 0.4), (1, 1, 0.4), (0.7, 0.9, 2 / 3)])
def test_against_the_collision_rule(grains):
    times = np.linspace(0, 45, 4501)  # beyond which the moments fall below the oracle's tolerance
    moments = oracles.relax(*grains, oracles.maxwellian(grains[2], 0.1, 0.5), times)
    curves = np.array([oracles.observe(grains[2], moments)[x] for x in WATCHED])
    gas, state = irmm.Gas(*grains), irmm.State(theta=0.1, spin=0.5)
    away = curves - np.array([getattr(irmm.hcs(gas), x) for x in WATCHED])[:, None]
    event = irmm.settling_time(gas, state, WATCHED)
    assert not event.status.any()
    check_settling(event, times, away)


def test_an_exit_after_the_horizon_is_no_event():
    gas = irmm.Gas(0.8, 0.5)
    rest = irmm.steady_state(gas, irmm.Heating(0.5)).state
    pulse = irmm.Heating(irmm.Schedule([250, 255], [0.5, 2, 0.5]))
    late = irmm.settling_time(gas, rest, "temp_trans", heating=pulse, horizon=[200, math.inf])
    given = irmm.Gas(0.1, -0.99), irmm.State(), "a02"
    slow = irmm.settling_time(*given, heating=irmm.Heating(0.2), horizon=[200, math.inf])
    for event, time in (late, 292.27), (slow, 1214.46):
        assert event.status.tolist() == [Status.NO_EVENT, Status.SUCCESS]
        np.testing.assert_allclose(event.time, [np.nan, time], atol=0.01)


def test_a_function_of_time_keeps_its_time_as_uncertain_and_needs_a_horizon():
    given = irmm.Gas(0.5, -1), irmm.State(), "temp_trans"
    options = dict(heating=irmm.Heating(lambda t: 0.25 + 0 * t), target=2.0)
    event = irmm.settling_time(*given, **options)
    assert event.status == Status.UNCERTAIN and event.time == pytest.approx(8 * np.log(100), 1e-6)
    with pytest.raises(ValueError, match="horizon must be finite"):
        irmm.settling_time(*given, **options, horizon=math.inf)


@pytest.mark.parametrize("clock", ["collisions", "physical"])
def test_a_cooling_temperature_settles_only_at_zero(clock):
    """T_t is exp(-τ/8), or (1 + t/16)⁻²."""
    given = irmm.Gas(0.5, -1), irmm.State(), "temp_trans"
    event = irmm.settling_time(*given, target=[0, 0.5], clock=clock, horizon=math.inf)
    assert event.status.tolist() == [Status.SUCCESS, Status.NO_EVENT]
    assert event.time[0] == pytest.approx(144 if clock == "physical" else 8 * np.log(100), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, dict(heating=HEATING, clock="physical")])
def test_a_list_gives_what_its_outputs_give_alone_with_their_derivatives(options):
    tolerances = {"theta": 1e-3, "a20": 1e-2}

    def times(alpha, output, tolerance):
        given = irmm.Gas(alpha, 0.5), irmm.State(theta=3), output, tolerance
        return irmm.settling_time(*given, **options).time

    alpha = 0.8 + 1e-4 * np.arange(-1, 2)
    alone = np.array([times(alpha, *pair) for pair in tolerances.items()])
    np.testing.assert_allclose(times(alpha, list(tolerances), tolerances), alone.T, 1e-6)
    slopes = jax.jacfwd(times)(0.8, list(tolerances), tolerances)
    np.testing.assert_allclose(slopes, (alone[:, 2] - alone[:, 0]) / 2e-4, 1e-3)


@pytest.mark.slow
def test_the_derivative_of_a_settling_time_beside_the_threshold():
    def time(beta):
        return irmm.settling_time(irmm.Gas(0.5, beta), irmm.State(), "a02", horizon=math.inf).time

    beta = float(irmm.beta0(0.5)) + 1e-4
    below, above = time(beta + np.array([-1e-6, 1e-6])).tolist()
    assert below > 1e5 and jax.grad(time)(beta) == pytest.approx((above - below) / 2e-6, 1e-3)


def test_float32_never_denies_a_crossing_that_it_cannot_resolve():
    rng = np.random.default_rng(0)
    gas = irmm.Gas(*rng.uniform([0.1, -0.95, 0.1], [0.99, 1, 2 / 3], (3000, 3)).T)
    heating, thetas = irmm.Heating(0.2, 0.2), 10 ** rng.uniform(-2, 2, (2, 3000))
    steady = np.asarray(irmm.steady_state(gas, heating).temperature)
    states = [irmm.State(k * steady / (1 + x), x) for k, x in zip((4.4, 4), thetas, strict=True)]
    double = irmm.crossing_time(gas, *states, heating=heating)
    crosses, time = np.asarray(double.status) == Status.SUCCESS, np.asarray(double.time)
    with jax.enable_x64(False):
        found, _, status = map(np.asarray, irmm.crossing_time(gas, *states, heating=heating))
    assert set(status[crosses]) == {Status.SUCCESS, Status.UNCERTAIN}
    assert (status[~crosses] == Status.NO_EVENT).mean() > 0.9
    np.testing.assert_allclose(found[status == 0], time[status == 0], 3e-2)


@pytest.mark.parametrize(
    "model",
    ["maxwell", *(pytest.param(x, marks=pytest.mark.slow) for x in ("hard_spheres", "hard_disks"))],
)
@pytest.mark.parametrize("clock", ["collisions", "physical"])
def test_the_rate_of_a_steady_state_is_that_of_the_approach(model, clock):
    gas = irmm.Gas([0.8, 0.95, 0.3], [0.5, 0.9, -0.8])
    options = dict(clock=clock, model=model, drag=irmm.Drag(0.01, 0.0))
    steady = irmm.steady_state(gas, HEATING, **options)
    state, times = irmm.State(1.1 * steady.temp_trans, steady.theta), np.linspace(0, 500, 101)
    run = irmm.relax(gas, state, times, heating=HEATING, rtol=1e-13, **options)
    for away, rate in zip(abs(run.temp_rot - steady.temp_rot[:, None]), steady.rate, strict=True):
        k = np.flatnonzero(away > 1e-7)[-1]
        assert np.log(away[k - 1] / away[k]) / 5 == pytest.approx(float(rate), 2e-2)
