"""A heated run stops stepping once it is steady, with no loss of accuracy."""

import jax
import numpy as np
import pytest

import irmm_jax as irmm
from tests.oracles import error, outputs

HEATING, STATE = irmm.Heating(0.2, 0.05), irmm.State(theta=3, spin=0.3)


@pytest.mark.parametrize("count", [8, pytest.param(200, marks=pytest.mark.slow)])
def test_slow_modes_are_not_cut_short(count):
    """Without the rest, the last time would take far more than the allowed steps."""
    alpha, beta = np.meshgrid([0, 0.5, 0.99, 1], [-0.999, -0.99, -0.5, 0.5, 0.999])
    gas, times = irmm.Gas(alpha, beta), np.geomspace(1, 1e9, count)
    run = irmm.relax(gas, STATE, times, "diffrax", heating=HEATING)
    assert not run.status.any()
    assert error(run, outputs(irmm.relax(gas, STATE, times, heating=HEATING))) < 1e-6


def test_collisions_and_derivatives_go_on_at_rest():
    def last(alpha, time):
        heating = irmm.Heating(irmm.Schedule([2000], [1.0, 0.2]), 0.05)
        run = irmm.relax(irmm.Gas(alpha, 0.5), STATE, [time], heating=heating, clock="physical")
        return jax.numpy.stack([run.temp_trans[0], run.tau[0] / 1e12])

    def expected(alpha, time):
        steady = irmm.steady_state(irmm.Gas(alpha, 0.5), HEATING, "physical").temp_trans
        return jax.numpy.stack([steady, steady**0.5 * time / 1e12])

    np.testing.assert_allclose(last(0.8, 1e12), expected(0.8, 1e12), 1e-6)
    slopes = (jax.jacfwd(x, (0, 1))(0.8, 1e12) for x in (last, expected))
    for found, exact in zip(*slopes, strict=True):
        np.testing.assert_allclose(found, exact, 1e-5, 1e-18)


@pytest.mark.slow
@pytest.mark.parametrize("is_double", [True, False])
@pytest.mark.parametrize(
    "options", [dict(drag=irmm.Drag(0.1, 0.01)), dict(model="hard_spheres")], ids=str
)
def test_other_equations_come_to_their_steady_state(options, is_double):
    gas, options = irmm.Gas([0.6, 0.9, 0.99], [0.0, 0.5, 0.9]), options | dict(clock="physical")
    steady = outputs(irmm.steady_state(gas, HEATING, **options))
    with jax.enable_x64(is_double):
        run = irmm.relax(gas, irmm.State(), [1e9], heating=HEATING, **options)
    assert not np.any(run.status)
    for name, x in steady.items():
        np.testing.assert_allclose(getattr(run, name)[:, 0], x, *[1e-7 if is_double else 5e-4] * 2)
