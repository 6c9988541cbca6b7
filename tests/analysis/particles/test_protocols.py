"""Simulations in legs, and under functions of time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import irmm_jax as irmm

GAS = irmm.Gas(0.8, 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("heating", [None, irmm.Heating(0.2)])
def test_a_run_in_legs_with_one_seed_is_like_an_unbroken_one(heating):
    grains = irmm.Particles(*np.random.default_rng(0).normal(size=(2, 16384, 3)))
    for start in range(0, 20, 2):
        run = irmm.simulate(GAS, grains, [start + 2], start=start, heating=heating, seed=7)
        grains, last = run.particles, grains
    exact = irmm.relax(GAS, irmm.State(), [20], heating=heating)
    np.testing.assert_allclose(run.temp_trans, exact.temp_trans, 0.04)
    again = irmm.simulate(GAS, last, [20], start=18, heating=heating, seed=7)
    np.testing.assert_array_equal(again.temp_trans, run.temp_trans)


PROTOCOLS = {
    "pulse": lambda t: jnp.where((t > 1) & (t < 1.001), 1000.0, 0.0),
    "bump": lambda t: 5000 * jnp.exp(-(((t - 1.3) / 1e-4) ** 2)),
    "lorentzian": lambda t: 3000 / (1 + ((t - 0.7) / 1e-4) ** 2),
    "fast gate": lambda t: jnp.where(jnp.cos(2 * jnp.pi * 256 * t) > 0.5, 2.0, 0.0),
    "fast sine": lambda t: 1 + jnp.cos(2 * jnp.pi * 512 * t),
    "singular": lambda t: 0.3 / jnp.sqrt(t - 0.25 + 1e-6),
    "table": lambda t: jnp.interp(t, np.array([0, 1, 1.001, 1.002]), np.array([0, 0, 900.0, 0])),
    "long schedule": irmm.Schedule(np.arange(1, 400) / 200, np.arange(400) % 2 * 1.0),
}


@pytest.mark.parametrize(
    ("name", "clock", "x64"),
    [
        pytest.param("pulse", "physical", False, marks=pytest.mark.slow),
        pytest.param("bump", "collisions", True, marks=pytest.mark.slow),
        *(pytest.param(x, "physical", True, marks=pytest.mark.thorough) for x in PROTOCOLS),
        *(pytest.param(x, "collisions", False, marks=pytest.mark.thorough) for x in PROTOCOLS),
    ],
)
def test_every_protocol_gives_what_relax_gives(name, clock, x64):
    options = dict(heating=irmm.Heating(PROTOCOLS[name]), clock=clock, start=0.25)
    exact = irmm.relax(GAS, irmm.State(), [1.5, 2], **options)
    with jax.enable_x64(x64):
        run = irmm.simulate(GAS, irmm.State(), [1.5, 2], 65536, **options)
        np.testing.assert_allclose(run.temp_trans, exact.temp_trans, 0.015)
        assert run.status == irmm.Status.SUCCESS


@pytest.mark.parametrize(
    "rate",
    [
        pytest.param(lambda t: 1 / abs(1 - t), marks=pytest.mark.slow),
        pytest.param(lambda t: 1 / (1 - t) ** 2, marks=pytest.mark.thorough),
        pytest.param(lambda t: 1 - t, marks=pytest.mark.thorough),
    ],
)
def test_a_rate_that_diverges_or_turns_negative_ends_the_run(rate):
    run = irmm.simulate(GAS, irmm.State(), [0.5, 2], 1024, heating=irmm.Heating(rate))
    assert run.status == irmm.Status.NOT_FINITE
    assert np.isfinite(run.temp_trans).tolist() == [True, False]
