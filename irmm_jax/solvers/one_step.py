"""One step of a Diffrax solver, with a length of its own for each member of a block."""

from collections.abc import Callable
from functools import partial
from operator import attrgetter
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jax import lax

from ..model.polynomial import total
from .backend import unrolls
from .fusion import boundary

Slope = Callable[[jax.Array, jax.Array], jax.Array]  # dy/du at (u, y), as u goes from 0 to 1


def one_step(solver: Any, slope: Slope, y: jax.Array, rtol: Any, atol: Any) -> tuple[Any, ...]:
    """The values at u = 1, their error and its order."""
    term: Any = diffrax.ODETerm(lambda u, y, _: slope(jnp.asarray(u), y))
    order = solver.error_order(term)
    if unrolls(y.shape[-1]) and _is_plain_explicit(solver):
        return *_sparse_step(solver.tableau, slope, y), order
    if isinstance(solver, diffrax.AbstractImplicitSolver):
        solver = _with_tolerances(solver, rtol[0], atol[0])
    zero, one = jnp.zeros((), y.dtype), jnp.ones((), y.dtype)
    state = solver.init(term, zero, one, y, None)
    candidate, error, _, _, result = solver.step(term, zero, one, y, None, state, True)
    return candidate, jnp.where(result == diffrax.RESULTS.successful, error, jnp.inf), order


def _is_plain_explicit(solver: Any) -> bool:
    """Whether the solver's step is no more than its tableau."""
    inherited = type(solver).step is diffrax.AbstractERK.step
    return inherited and isinstance(solver, diffrax.AbstractERK)


def _sparse_step(tableau: Any, slope: Slope, y: jax.Array) -> tuple[jax.Array, jax.Array]:
    """What `solver.step` gives, without its products by the tableau's zeros, which are most."""
    count = 1 + np.flatnonzero(abs(tableau.b_sol) + abs(tableau.b_error))[-1]
    nodes = jnp.array([0, *tableau.c], y.dtype)

    def weighted(weights: Any, stages: jax.Array) -> jax.Array:
        return total(float(w) * stages[k] for k, w in enumerate(weights) if w)

    def advanced(weights: Any, stages: jax.Array) -> jax.Array:
        return y + weighted(weights, stages)

    points = [partial(advanced, weights) for weights in [(), *tableau.a_lower][:count]]

    def add_stage(k: jax.Array, stages: jax.Array) -> jax.Array:
        stage = slope(nodes[k], lax.switch(k, points, stages))
        return lax.dynamic_update_index_in_dim(stages, stage, k, 0)

    stages = lax.fori_loop(0, count, add_stage, jnp.zeros((count, *y.shape), y.dtype))
    return boundary((advanced(tableau.b_sol, stages), weighted(tableau.b_error, stages)))


def with_plain_loop(solver: Any) -> Any:
    """The solver, with its stages in a loop that has no host callback."""
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        return eqx.tree_at(attrgetter("solver"), solver, replace_fn=with_plain_loop)
    if isinstance(solver, diffrax.AbstractRungeKutta):
        return eqx.tree_at(attrgetter("scan_kind"), solver, "lax", is_leaf=lambda x: x is None)
    return solver


def _with_tolerances(solver: Any, rtol: jax.Array, atol: jax.Array) -> Any:
    """As `diffeqsolve` does, lend a root finder the step's tolerances where it has none."""
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        inner = _with_tolerances(solver.solver, rtol, atol)
        return eqx.tree_at(attrgetter("solver"), solver, inner)
    for name, value in {"rtol": rtol, "atol": atol, "norm": optimistix.rms_norm}.items():
        own = getattr(solver.root_finder, name)
        if not (callable(own) or eqx.is_array_like(own)):
            solver = eqx.tree_at(attrgetter(f"root_finder.{name}"), solver, value)
    return solver
