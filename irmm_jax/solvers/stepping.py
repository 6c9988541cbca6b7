"""Diffrax steps for a block of members, each with its own step size, error and status.

`diffeqsolve` would give the block one step size, so that a hard member would change its
neighbours' results, and its run-time checks are host callbacks. Here the solver takes steps of
length 1 in a time that is stretched member by member, which keeps members in the vector lanes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax import lax

from ..model.checks import Range, as_real, float_type, require, require_count
from ..model.status import Status
from .one_step import one_step, with_plain_loop
from .tangents import float_tangents, jvp_floats

# dy/ds at (s, y, args). Members are on the last axis of s and y.
Field = Callable[[jax.Array, jax.Array, Any], jax.Array]

_DEFAULT_RTOL = {"float64": 2e-10, "float32": 1e-5}
_DEFAULT_MAX_STEPS = 200_000


@dataclass(frozen=True)
class Stepper:
    """A solver and its limits."""

    solver: Any
    max_steps: int

    @classmethod
    def of(cls, solver: Any = None, max_steps: int | None = None) -> "Stepper":
        """Check the user's choices and fill in the defaults."""
        solver = diffrax.Dopri8() if solver is None else solver
        max_steps = _DEFAULT_MAX_STEPS if max_steps is None else max_steps
        require_count("max_steps", max_steps)
        if not isinstance(solver, diffrax.AbstractAdaptiveSolver):
            raise ValueError(
                "solver must be a Diffrax solver with an error estimate, such as "
                f"diffrax.Tsit5(), not {solver!r:.40}"
            )
        return cls(with_plain_loop(solver), max_steps)

    @property
    def is_implicit(self) -> bool:
        """Whether each stage solves an equation."""
        return isinstance(self.solver, diffrax.AbstractImplicitSolver)


class Tolerance(NamedTuple):
    """A step is accepted if each component's error is below atol + rtol·|y|."""

    rtol: Any
    atol: Any

    @classmethod
    def of(cls, rtol: Any = None, atol: Any = None) -> "Tolerance":
        """Check the user's choices and fill in the defaults."""
        rtol = as_real("rtol", _DEFAULT_RTOL[float_type().name] if rtol is None else rtol)
        atol = as_real("atol", 2 * rtol if atol is None else atol)
        require([Range("rtol", rtol, 0, 1, open_below=True)])
        require([Range("atol", atol, 0, open_below=True)])
        return cls(rtol, atol)


class Outcome(NamedTuple):
    """Where a stretch of integration ended."""

    y: jax.Array  # NaN for a member that failed
    step: jax.Array  # the step to try next
    status: jax.Array


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def integrate(
    stepper: Stepper, field: Field, y: jax.Array, args: Any, step: jax.Array, tolerance: Tolerance
) -> Outcome:
    """Integrate from s = 0 to 1, trying `step` first."""

    def unfinished(carry: tuple) -> jax.Array:
        s, _, _, status, attempts = carry
        return jnp.any((s < 1) & (status == Status.SUCCESS)) & (attempts < stepper.max_steps)

    def attempt(carry: tuple) -> tuple:
        s, y, step, status, attempts = carry
        active = (s < 1) & (status == Status.SUCCESS)
        remaining = jnp.ceil((1 - s) / step)  # equal steps waste nothing on a sliver at the end
        size = jnp.where(active, (1 - s) / jnp.maximum(remaining, 1), 0.0)

        def slope(u: jax.Array, y: jax.Array) -> jax.Array:
            return field(s + u * size, y, args) * jnp.broadcast_to(size, y.shape)

        candidate, error, order = one_step(stepper.solver, slope, y, *tolerance)

        rtol, atol = (jnp.broadcast_to(x, y.shape) for x in tolerance)
        excess = abs(error) / (atol + rtol * jnp.maximum(abs(y), abs(candidate)))
        excess = jnp.where(jnp.isfinite(excess), excess, jnp.inf).reshape(-1, s.size).max(0)
        accepted = active & (excess <= 1)
        proposal = size * jnp.clip(0.9 * jnp.exp(-jnp.log(excess) / order), 0.2, 10.0)
        stalled = active & ~accepted & (s + proposal <= s)
        return (
            jnp.where(accepted, jnp.where(remaining <= 1, 1.0, s + size), s),
            jnp.where(jnp.broadcast_to(accepted, y.shape), candidate, y),
            jnp.where(active, proposal, step),
            jnp.where(stalled, Status.NOT_FINITE, status),
            attempts + 1,
        )

    finite = jnp.isfinite(y).reshape(-1, step.size).all(0) & (step > 0)
    status = jnp.where(finite, Status.SUCCESS, Status.NOT_FINITE).astype(int)
    s, y, step, status, _ = lax.while_loop(
        unfinished, attempt, (jnp.zeros_like(step), y, step, status, 0)
    )
    status = jnp.where((s < 1) & (status == Status.SUCCESS), Status.STEP_LIMIT, status)
    return Outcome(jnp.where(jnp.broadcast_to(s < 1, y.shape), jnp.nan, y), step, status)


@integrate.defjvp
def _integrate_jvp(stepper: Stepper, field: Field, primals: Any, tangents: Any) -> tuple[Any, Any]:
    """Integrate the sensitivity equations too, so that their error is controlled as well.

    Steps chosen for the values alone can be far too long for the derivatives, as in equilibrium.
    """
    (y, args, step, tolerance), (dy, dargs, _, _) = primals, tangents

    def both(s: jax.Array, pair: jax.Array, args: Any) -> jax.Array:
        primal, slope = (pair[0], args[0]), (pair[1], args[1])
        return jnp.stack(jvp_floats(lambda x: field(s, *x), primal, slope))

    pair, step, status = integrate(
        stepper, both, jnp.stack([y, dy]), (args, float_tangents(args, dargs)), step, tolerance
    )
    no_slope = jnp.zeros(status.shape, jax.dtypes.float0)
    return Outcome(pair[0], step, status), Outcome(pair[1], jnp.zeros_like(step), no_slope)
