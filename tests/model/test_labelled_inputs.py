"""Inputs that carry more than their numbers."""

import dataclasses

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
import xarray

import irmm_jax as irmm

ALPHA, BETA = xarray.DataArray([0.6, 0.8], dims="alpha"), xarray.DataArray([0, 0.5], dims="beta")
GAS = irmm.Gas(0.8, 0.5)


@pytest.mark.parametrize(
    "call",
    [
        lambda: irmm.Gas(ALPHA, BETA),
        lambda: irmm.relax(irmm.Gas(ALPHA, 0), irmm.State(spin=BETA), [1]),
        lambda: irmm.steady_state(irmm.Gas(ALPHA, 0), irmm.Heating(1 + BETA)),
        lambda: irmm.Gas(ALPHA + 0 * BETA, BETA + 0 * ALPHA),
        lambda: irmm.Gas(pd.Series([0.6, 0.8], ["a", "b"]), pd.Series([0, 0.5], ["b", "a"])),
        lambda: irmm.scan(
            "beta0", points={"alpha": pd.Series([0.6, 0.8]), "kappa": pd.Series([0, 0.5], [1, 0])}
        ),
    ],
)
def test_axes_that_differ_are_not_paired_by_position(call):
    with pytest.raises(ValueError, match="paired by position"):
        call()


def test_axes_that_agree_are_taken_and_an_index_is_kept():
    grid = irmm.hcs(irmm.Gas(*xarray.broadcast(ALPHA, BETA))).theta
    assert grid.shape == (2, 2) and grid[1, 1] == irmm.hcs(GAS).theta
    frame = pd.DataFrame({"alpha": [0.6, 0.8]}, pd.Index(["lead", "glass"], name="material"))
    assert irmm.scan("beta0", points=frame).material.values.tolist() == ["lead", "glass"]


def test_a_loop_carries_a_state_from_run_to_run():
    def step(state, _):
        run = irmm.relax(GAS, state, [1.0])
        return run.final, run.a02[0]

    last = jax.lax.scan(step, irmm.State(spin=0.5), length=10)[1][-1]
    assert last == pytest.approx(0.12472900344, 1e-9)


def test_what_was_left_out_of_a_state_goes_on_following_the_spin():
    def first(state):
        return irmm.relax(GAS, state, [0]).a02[0]

    changed = eqx.tree_at(lambda state: state.spin, irmm.State(), np.array(0.5))
    for state in (changed, dataclasses.replace(irmm.State(), spin=0.5), jax.device_put(changed)):
        assert first(state) == pytest.approx(-0.1)
    assert jax.vmap(lambda state: state.spin)(
        irmm.State(*np.full((4, 3), 0.5), None, *np.zeros((2, 3)))
    ).shape == (3,)
    slopes = jax.grad(first)(changed)
    assert (slopes.spin, slopes.a02) == pytest.approx((-0.4, 0))


def test_a_state_can_be_taken_apart_as_any_pytree():
    state = irmm.State(spin=[0, 0.5])
    axes = jax.tree.map(lambda x: 0 if x.ndim else None, state)
    result = jax.vmap(eqx.filter_jit(lambda state: state.cumulants()[1]), (axes,))(state)
    assert result.tolist() == pytest.approx([0, -0.1])
    assert eqx.combine(*eqx.partition(state, lambda x: x.ndim > 0)) == state
