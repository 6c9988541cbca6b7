"""The pressure tensor of a run without shear, which is solved for when it is read."""

import jax
import numpy as np
import pytest

import irmm_jax as irmm
from tests import oracles

GAS, TIMES, SPINS = irmm.Gas(0.8, 0.5), np.array([1.0, 2, 4]), np.array([0.2, 0.6])


def by_the_rule(spin, **options):
    start = oracles.maxwellian(0.4, 2, spin)
    return oracles.pressures(oracles.relax(0.8, 0.5, 0.4, start, TIMES, **options))


def run_from(spin, **options):
    return irmm.relax(GAS, irmm.State(theta=2, spin=spin), TIMES, **options)


@pytest.mark.parametrize("how", [lambda f: f, jax.jit, jax.vmap], ids=["plain", "jit", "vmap"])
def test_against_the_collision_rule(how):
    run = how(run_from)(SPINS)
    assert run.method == "propagator"
    for k, spin in enumerate(SPINS):
        expected = by_the_rule(spin)
        assert oracles.error({x: getattr(run, x)[k] for x in expected}, expected) < 1e-8


def test_a_heated_run_that_is_continued():
    heating = irmm.Heating(0.2, 0.1)
    middle = irmm.relax(GAS, irmm.State(theta=2, spin=0.6), [0.5], heating=heating).final
    run = irmm.relax(GAS, middle, TIMES, heating=heating, start=0.5)
    assert oracles.error(run, by_the_rule(0.6, heating=lambda _: (0.2, 0.1))) < 1e-8


def test_every_leaf_of_a_run_is_an_array():
    run = irmm.relax(irmm.Gas(0.8, 0.5), irmm.State(), [1, 2])
    assert all(isinstance(x, np.ndarray | jax.Array) for x in jax.tree.leaves(run))
