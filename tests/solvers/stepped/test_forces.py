"""Transients under shear and drag, and from a gas that does not spin."""

import jax
import numpy as np
import pytest

import irmm_jax as irmm
from tests import oracles

GAS, TIMES = irmm.Gas(0.8, 0.5), np.array([0.5, 2, 4])
BATH = dict(heating=irmm.Heating(0.2, 0.1), drag=irmm.Drag(0.1, 0.05), clock="physical")


def by_the_rule(alpha, beta, kappa, theta, spin, **options):
    moments = oracles.relax(
        alpha, beta, kappa, oracles.maxwellian(kappa, theta, spin), TIMES, **options
    )
    return oracles.observe(kappa, moments) | oracles.pressures(moments)


@pytest.mark.parametrize("case", oracles.FLOWS["forced"])
def test_reference_values(case):
    given = {"shear": case.get("shear", 0.0), "clock": case.get("clock", "collisions")}
    given |= {
        x: kind(*case[x])
        for x, kind in (("heating", irmm.Heating), ("drag", irmm.Drag))
        if x in case
    }
    run = irmm.relax(irmm.Gas(**case["gas"]), irmm.State(**case["state"]), case["times"], **given)
    assert oracles.error(run, case["expected"]) < 1e-7


def test_random_gases_with_every_force_against_the_collision_rule():
    low, high = [0, -1, 0.05, 0.2, 0, -1], [1, 1, 2 / 3, 5, 1, 1]
    points = np.random.default_rng(0).uniform(low, high, (3, 6))
    *gas, theta, spin, shear = points.T
    run = irmm.relax(
        irmm.Gas(*gas, True), irmm.State(theta=theta, spin=spin), TIMES, shear=shear, **BATH
    )
    for k, (*point, rate) in enumerate(points):
        driven = dict(heating=lambda _: (0.2, 0.1), forces=lambda _, a=rate: (a, 0.1, 0.05))
        expected = by_the_rule(*point, augmented=True, physical=True, **driven)
        assert oracles.error({x: getattr(run, x)[k] for x in expected}, expected) < 1e-7


def test_a_run_continued_with_another_rate_equals_one_with_a_schedule():
    state, schedule = irmm.State(spin=0.4, a20=0.2), irmm.Schedule([1, 3], [0.5, -0.3, 0])
    whole = irmm.relax(GAS, state, [5], shear=schedule)
    for rate, duration in ((0.5, 1), (-0.3, 2), (0.0, 2)):
        state = (run := irmm.relax(GAS, state, [duration], shear=rate)).final
    assert oracles.error(run, oracles.outputs(whole) | {"pxy": whole.pxy}) < 1e-7
    assert "pxy" in run.to_xarray()


def test_a_start_without_the_moments_that_shear_needs_is_refused():
    spun, isotropic = (irmm.relax(GAS, irmm.State(spin=x), [1]).final for x in (0.4, 0))
    for state in (spun, irmm.Moments.gaussian(np.eye(6))):
        with pytest.raises(ValueError, match="anisotropic"):
            irmm.relax(GAS, state, [1], shear=0.5)
    whole = irmm.relax(GAS, irmm.State(), [2], shear=irmm.Schedule([1, 9], [0, 0.5, 0]))
    assert irmm.relax(GAS, isotropic, [1], shear=0.5).a00 == pytest.approx(
        np.asarray(whole.a00), 1e-7
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: irmm.Drag(-1), "drag trans = -1"),
        (lambda: irmm.Heating(irmm.Schedule([1], [1, -1])), "heating trans = -1"),
        (lambda: irmm.relax(GAS, irmm.State(), [1], shear=np.nan), "shear = nan"),
        (lambda: irmm.relax(GAS, irmm.State(), [1], "propagator", shear=1), "shear or drag"),
    ],
)
def test_bad_rates(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("method", ["propagator", "diffrax"])
def test_the_pressures_that_a_mean_spin_makes(method):
    heating = irmm.Heating(0.2, 0.1)
    run = irmm.relax(
        GAS, irmm.State(theta=3, spin=0.6), 1 + TIMES, method, heating=heating, start=1
    )
    assert (
        oracles.error(run, by_the_rule(0.8, 0.5, 0.4, 3, 0.6, heating=lambda _: (0.2, 0.1))) < 1e-7
    )


@pytest.mark.parametrize("options", [{}, {"method": "diffrax"}, {"shear": 0.5}], ids=str)
def test_a_gas_that_does_not_spin_yet(options):
    run = irmm.relax(irmm.Gas(0.8, [0.5, -1]), irmm.State(theta=0), [0, *TIMES], **options)
    expected = by_the_rule(0.8, 0.5, 0.4, 0, 0, forces=lambda _: (options.get("shear", 0), 0, 0))
    assert oracles.error({x: getattr(run, x)[0, 1:] for x in expected}, expected) < 1e-6
    for still in (np.s_[0, 0], np.s_[1]):
        assert np.all(run.theta[still] == 0) and np.isfinite(run.a20[still]).all()
        assert np.isnan([run.a02[still], run.a11[still], run.a00[still]]).all()
    assert run.status.tolist() == [irmm.Status.SUCCESS, irmm.Status.ARBITRARY]


@pytest.mark.parametrize("clock", ["collisions", "physical"])
def test_a_steady_state_with_drag_is_where_a_run_ends_and_settles(clock):
    gas, bath = irmm.Gas(0.7, [0.2, -1]), BATH | {"clock": clock}
    steady, run = (
        irmm.steady_state(gas, **bath),
        irmm.relax(gas, irmm.State(spin=0.3), [400], **bath),
    )
    assert (
        oracles.error(steady, oracles.outputs(run, np.s_[:, 0])) < 1e-6 and not steady.status.any()
    )
    time = irmm.settling_time(gas, irmm.State(), "temp_trans", 0.01, **bath).time[0]
    then = irmm.relax(gas, irmm.State(), [time], **bath).temp_trans[0, 0]
    assert abs(then - steady.temp_trans[0]) == pytest.approx(0.01, 1e-5)


def test_the_cooling_state_under_drag_is_the_target_of_events():
    drag = irmm.Drag(0.1, 0.02)
    time = irmm.settling_time(GAS, irmm.State(), "theta", 0.01, drag=drag).time
    theta = irmm.relax(GAS, irmm.State(), [time, 300], drag=drag).theta
    assert abs(theta[1] - theta[0]) == pytest.approx(0.01, 1e-5)


def test_the_derivative_in_the_shear_rate():
    def stress(rate):
        return irmm.relax(GAS, irmm.State(), [2], shear=rate).pxy[..., 0]

    assert jax.grad(stress)(0.5) == pytest.approx(
        oracles.differences(lambda p: stress(p[0]), [0.5], [0], 0.02)[0], 1e-6
    )
