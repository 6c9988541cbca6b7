"""One step of a Diffrax solver: by its tableau if that is all there is to it, else by Diffrax."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix

from ...backends.recording.foreign import foreign_calling
from ...backends.recording.loops import stages
from ...core.arithmetic import Real, Vector
from ...core.checks import as_count

Slope = Callable[[Real, Vector], Vector]  # dy/du at (u, y), as u goes from 0 to 1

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
        max_steps = as_count("max_steps", max_steps)
        if not isinstance(solver, diffrax.AbstractAdaptiveSolver):
            raise ValueError(
                "solver must be a Diffrax solver with an error estimate, such as "
                f"diffrax.Tsit5(), not {solver!r:.40}"
            )
        if solver.term_structure is not diffrax.AbstractTerm:
            name = type(getattr(solver, "solver", solver)).__name__
            raise ValueError(
                f"{name} is for equations that are split into several terms, and these are not; "
                "take diffrax.Kvaerno5() for an implicit solver, or diffrax.Tsit5()"
            )
        return cls(solver, max_steps)

    @property
    def is_implicit(self) -> bool:
        """Whether each stage solves an equation."""
        return isinstance(self.solver, diffrax.AbstractImplicitSolver)

    @property
    def error_order(self) -> float:
        """The power of the step to which the error is proportional."""
        return self.solver.error_order(diffrax.ODETerm(lambda u, y, args: y))

    @property
    def reversible(self) -> Any:
        """The solver to give `diffeqsolve`."""
        return _Scanned(self.solver) if _is_explicit(self.solver) else self.solver

    def step(self, slope: Slope, y: Vector, rtol: Real, atol: Real) -> list[Vector]:
        """The values at u = 1, and their errors."""
        if _is_explicit(self.solver):
            return _explicit_step(self.solver, slope, y)
        step, size = partial(_diffrax_step, self.solver), len(y)
        reason = f"only Diffrax can take the steps of {type(self.solver).__name__}"
        found = foreign_calling(
            step, reason, lambda u, *y: slope(u, list(y)), 1 + size, [rtol, atol, *y], 2 * size
        )
        return [found[:size], found[size:]]


def _is_explicit(solver: Any) -> bool:
    """Whether the solver's step is no more than an explicit tableau."""
    inherited = type(solver).step is diffrax.AbstractERK.step
    tableau = getattr(solver, "tableau", None)
    return inherited and isinstance(solver, diffrax.AbstractERK) and hasattr(tableau, "b_sol")


def _tableau(solver: Any) -> tuple[np.ndarray, np.ndarray]:
    """The nodes, and a row of weights for each stage, for the solution and for its error."""
    tableau = solver.tableau
    count = 1 + np.flatnonzero(abs(tableau.b_sol) + abs(tableau.b_error))[-1]
    weights = np.zeros((count + 2, count))
    for i, row in enumerate(tableau.a_lower[: count - 1], 1):
        weights[i, :i] = row
    weights[count:] = tableau.b_sol[:count], tableau.b_error[:count]
    return np.array([0, *tableau.c[: count - 1]]), weights


def _explicit_step(solver: Any, slope: Slope, y: Vector) -> list[Vector]:
    def advanced(change: Vector) -> Vector:
        return [x + dx for x, dx in zip(y, change, strict=True)]

    change, error = stages(*_tableau(solver), lambda u, change: slope(u, advanced(change)), len(y))
    return [advanced(change), error]


class _Scanned(diffrax.AbstractAdaptiveSolver):
    """An explicit solver with its stages in a `scan`. Diffrax's own loop is slow to reverse."""

    explicit: Any = eqx.field(static=True)
    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return self.explicit.order(terms)

    def init(self, *_: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, *_: Any) -> Any:
        nodes, weights = (x.astype(y0.dtype) for x in _tableau(self.explicit))
        dot, count = partial(jnp.matmul, precision="highest"), len(nodes)

        def stage(kept: jax.Array, given: Any) -> tuple[jax.Array, None]:
            node, row, place = given
            slope = terms.vf(t0 + node * (t1 - t0), y0 + dot(row, kept), args)
            return kept + jnp.outer(place, (t1 - t0) * slope), None

        rows = nodes, weights[:count], np.eye(count, dtype=y0.dtype)
        kept = jax.lax.scan(stage, jnp.zeros((count, len(y0)), y0.dtype), rows)[0]
        change, error = dot(weights[count:], kept)
        return y0 + change, error, {"y0": y0, "y1": y0 + change}, None, diffrax.RESULTS.successful


def _diffrax_step(solver: Any, slope: Any, rtol: jax.Array, atol: jax.Array, *values: Any) -> Any:
    y = jnp.stack(values)
    term: Any = diffrax.ODETerm(lambda u, y, _: jnp.stack(slope(jnp.asarray(u, y.dtype), *y)))
    solver = _with_tolerances(_with_plain_loop(solver), rtol[0], atol[0])
    zero, one = jnp.zeros((), y.dtype), jnp.ones((), y.dtype)
    state = solver.init(term, zero, one, y, None)
    candidate, error, _, _, result = solver.step(term, zero, one, y, None, state, True)
    return [*candidate, *jnp.where(result == diffrax.RESULTS.successful, error, jnp.inf)]


def _with_plain_loop(solver: Any) -> Any:
    """The solver, with its stages in a loop that has no host callback."""
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        return eqx.tree_at(attrgetter("solver"), solver, replace_fn=_with_plain_loop)
    if isinstance(solver, diffrax.AbstractRungeKutta):
        return eqx.tree_at(attrgetter("scan_kind"), solver, "lax", is_leaf=lambda x: x is None)
    return solver


def _with_tolerances(solver: Any, rtol: jax.Array, atol: jax.Array) -> Any:
    """As `diffeqsolve` does, lend a root finder the step's tolerances where it has none."""
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        inner = _with_tolerances(solver.solver, rtol, atol)
        return eqx.tree_at(attrgetter("solver"), solver, inner)
    if not isinstance(solver, diffrax.AbstractImplicitSolver):
        return solver
    for name, value in {"rtol": rtol, "atol": atol, "norm": optimistix.rms_norm}.items():
        own = getattr(solver.root_finder, name)
        if not (callable(own) or eqx.is_array_like(own)):
            solver = eqx.tree_at(attrgetter(f"root_finder.{name}"), solver, value)
    return solver
