"""The public inputs under Optax and `jax.tree.map`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import irmm_jax as irmm

GAS = irmm.Gas(0.8, 0.5)
HARMLESS = {
    "non-negative": optax.projections.projection_non_negative,
    "box": lambda x: jax.tree.map(lambda leaf: jnp.clip(leaf, -5, 5), x),
    "ball": lambda x: optax.projections.projection_l2_ball(x, 100),
    "scaled twice": lambda x: jax.tree.map(lambda leaf: 4 * (leaf / 4), x),
    "on the host": lambda x: jax.tree.map(np.asarray, x),
    "no update": lambda x: optax.apply_updates(x, jax.tree.map(jnp.zeros_like, x)),
}


@pytest.mark.parametrize("name", HARMLESS)
@pytest.mark.parametrize("a02", [None, 0.0, 0.2])
def test_a_map_that_changes_no_field_changes_no_run(name, a02):
    inputs = GAS, irmm.State(spin=0.5, a02=a02), irmm.Heating(irmm.Schedule([1], [0.2, 0]))
    runs = [irmm.relax(*x[:2], [2], heating=x[2]) for x in (inputs, HARMLESS[name](inputs))]
    np.testing.assert_allclose(*(run.a02 for run in runs), 1e-12)


def test_norms_and_scaling_are_those_of_the_fields():
    state = irmm.State(2, 2, 0.5)
    assert optax.tree.norm(state) == pytest.approx(8.25**0.5)
    halved = jax.tree.map(lambda x: x / 2, state)
    np.testing.assert_allclose(
        *(irmm.relax(GAS, x, [2]).a02 for x in (halved, irmm.State(spin=0.25)))
    )
    clipped = optax.projections.projection_non_negative(irmm.State(spin=0.5, a02=-0.1))
    assert irmm.relax(GAS, clipped, [0]).a02[0] == pytest.approx(0, abs=1e-15)


def test_moments_that_were_left_out_follow_the_spin_through_an_optimiser():
    def first(state):
        return irmm.relax(GAS, state, [0]).a02[0]

    state, optimiser = irmm.State(spin=0.5), optax.adamw(0.1)
    slopes = jax.grad(first)(state)
    assert (slopes.spin, slopes.a02) == (pytest.approx(-0.4), 0)
    moved = optax.apply_updates(state, optimiser.update(slopes, optimiser.init(state), state)[0])
    assert first(moved) == pytest.approx(-2 / 5 * float(moved.spin) ** 2)
