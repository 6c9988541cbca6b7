"""Output times that are denser than the steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import irmm_jax as irmm
from tests import oracles
from tests.oracles import error, outputs

RNG = np.random.default_rng(0)
ALPHA, BETA, KAPPA, LOG_THETA, SPIN = RNG.uniform(
    [0, -1, 0, -6, 0], [1, 1, 2 / 3, 6, 1], (400, 5)
).T
STATE, HEATING = irmm.State(theta=10**LOG_THETA, spin=SPIN), irmm.Heating(0.2, 0.05)


@pytest.mark.parametrize("times", [np.linspace(0, 50, 1001), np.geomspace(1e-3, 300, 500)])
@pytest.mark.parametrize("heating", [None, HEATING])
def test_values_and_derivatives_over_the_domain_against_the_exact_engine(times, heating):
    def curves(alpha, method):
        return outputs_of(
            irmm.relax(irmm.Gas(alpha, BETA, KAPPA), STATE, times, method, heating=heating)
        )

    def outputs_of(run):
        return {name: getattr(run, name) for name in oracles.OUTPUTS}

    assert error(curves(ALPHA, "diffrax"), curves(ALPHA, "propagator")) < 1e-6
    slopes = [
        jax.jvp(lambda x, method=method: curves(x, method), [ALPHA], [np.ones(400)])[1]
        for method in ("diffrax", "propagator")
    ]
    assert error(*slopes) < 1e-6


def test_the_physical_clock_against_the_collision_rule():
    times = np.linspace(0, 20, 301)
    run = irmm.relax(
        irmm.Gas(0.7, 0), irmm.State(1, 2, 0.3), times, heating=HEATING, clock="physical"
    )
    start = oracles.maxwellian(0.4, 2, 0.3)
    moments = oracles.relax(0.7, 0, 0.4, start, times, False, lambda _: (0.2, 0.05), physical=True)
    assert error(run, oracles.observe(0.4, moments)) < 1e-6
    assert run.final.a20 == pytest.approx(float(run.a20[-1]), 1e-12)


def test_a_member_does_not_depend_on_its_neighbours():
    def solve(chosen):
        gas, times = irmm.Gas(ALPHA[chosen], BETA[chosen]), np.linspace(0, 30, 200)
        return irmm.relax(gas, irmm.State(), times, heating=HEATING, clock="physical")

    np.testing.assert_equal(outputs(solve(np.s_[:9]), 5), outputs(solve(5)))


def test_derivatives_in_the_times_and_the_times_after_a_failure():
    def warmed(times):
        heating = irmm.Heating(lambda t: jnp.cos(t))
        return irmm.relax(irmm.Gas(1, -1), irmm.State(), times, heating=heating).temp_trans

    times = np.linspace(0, 2, 201)
    values, slopes = jax.jvp(warmed, [times], [np.ones(201)])
    reached = times < np.pi / 2
    np.testing.assert_allclose(slopes[reached], np.cos(times[reached]), atol=1e-8)
    np.testing.assert_allclose(warmed(times), np.where(reached, 1 + np.sin(times), np.nan), 1e-8)
    assert np.isnan(values[~reached]).all()
