"""One step of a Diffrax solver: traced from its tableau if explicit, and otherwise by Diffrax."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from operator import attrgetter
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix

from ..backends.tracing.foreign import foreign_calling
from ..backends.tracing.loops import stages
from ..core.arithmetic import Real, Vector, float_type
from ..core.checks import Values, as_count
from .interpolant import extended, polynomial_of
from .step_control import Tolerance

Slope = Callable[[Real, Vector], Vector]  # dy/du at (u, y), as u goes from 0 to 1

_DEFAULT_MAX_STEPS = 200_000


class Step(NamedTuple):
    """The result of one step."""

    change: Vector  # of the unknowns
    errors: list[Vector]  # estimates for the end of the step, and for any interpolant
    polynomial: list[Vector]  # the interpolant's coefficients; see `interpolant.py`


@dataclass(frozen=True)
class Stepper:
    """A Diffrax solver and its step limit.

    With `follows_diffrax`, any explicit solver has an interpolant, whose error is not controlled.
    """

    solver: Any  # a Diffrax solver with an error estimate
    max_steps: int
    follows_diffrax: bool = False

    @classmethod
    def of(
        cls, solver: diffrax.AbstractSolver | None = None, max_steps: int | None = None
    ) -> "Stepper":
        """Validate the solver options and fill in the defaults."""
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
        return self.solver.error_order(diffrax.ODETerm(lambda u, y, args: y)) or 1.0

    @property
    def is_explicit(self) -> bool:
        """Whether the solver's step is defined entirely by an explicit Butcher tableau."""
        solver = self.solver
        if type(solver) is diffrax.Euler:
            return True
        inherited = type(solver).step is diffrax.AbstractERK.step
        has_tableau = hasattr(getattr(solver, "tableau", None), "b_sol")
        return inherited and isinstance(solver, diffrax.AbstractERK) and has_tableau

    @property
    def can_interpolate(self) -> bool:
        """Whether the package has an interpolant that is as accurate as the solver's steps."""
        return type(self.solver) is diffrax.Dopri8

    @property
    def interpolant_degree(self) -> int:
        """The degree of the polynomial that interpolates a step."""
        nodes, weights = self._tableau(interpolates=True)
        return len(weights) - len(nodes) - 1 - self._count_errors(interpolates=True)

    def _count_errors(self, interpolates: bool) -> int:
        return 2 if interpolates and not self.follows_diffrax else 1

    def _tableau(self, interpolates: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the nodes, and rows for the stages, the solution, errors and any interpolant."""
        if not interpolates:
            return _tableau(self.solver)
        if not self.can_interpolate:
            return _with_own_interpolant(self.solver)
        nodes, weights = _dense_tableau()
        return nodes, np.delete(weights, len(nodes) + 2, 0) if self.follows_diffrax else weights

    def step(
        self, slope: Slope, y: Vector, tolerance: Tolerance, interpolates: bool = False
    ) -> Step:
        """Take one step from u = 0 to 1."""
        if not self.is_explicit:
            step = partial(_diffrax_step, self.solver)
            size = len(y)
            reason = f"only Diffrax can take the steps of {type(self.solver).__name__}"
            results = foreign_calling(
                step, reason, lambda u, *y: slope(u, list(y)), 1 + size, [*tolerance, *y], 2 * size
            )
            return Step(results[:size], [results[size:]], [])

        def advanced(change: Vector) -> Vector:
            return [x + dx for x, dx in zip(y, change, strict=True)]

        tableau, errors = self._tableau(interpolates), self._count_errors(interpolates)
        evaluate = _stages_on_arrays if isinstance(y[0], jax.Array) else stages
        change, *rows = evaluate(*tableau, lambda u, change: slope(u, advanced(change)), len(y))
        return Step(change, rows[:errors], rows[errors:])


def _tableau(solver: Any, keeps_all: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes, and rows of weights for each stage, the solution and its error.

    Last stages that only an interpolant needs are left out, unless it `keeps_all`.
    """
    if type(solver) is diffrax.Euler:
        return np.zeros(1), np.array([[0.0], [1.0], [0.0]])
    tableau = solver.tableau
    needed = 1 + np.flatnonzero(abs(tableau.b_sol) + abs(tableau.b_error))[-1]
    count = len(tableau.b_sol) if keeps_all else needed
    weights = np.zeros((count + 2, count))
    for i, row in enumerate(tableau.a_lower[: count - 1], 1):
        weights[i, :i] = row
    weights[count:] = tableau.b_sol[:count], tableau.b_error[:count]
    return np.array([tableau.c1, *tableau.c[: count - 1]]), weights


@lru_cache(64)
def _with_own_interpolant(solver: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return a solver's tableau, with further rows for the interpolant that it has in Diffrax."""
    nodes, weights = _tableau(solver, keeps_all=True)
    count = len(nodes)
    # With a unit vector for each stage's slope, the interpolant gives the weights of the stages.
    known = {"y0": np.zeros(count), "y1": weights[count]}
    known |= {} if type(solver) is diffrax.Euler else {"k": np.eye(count)}

    def weights_at(u: jax.Array) -> jax.Array:
        arrays = {name: jnp.array(x) for name, x in known.items()}
        return solver.interpolation_cls(t0=0.0, t1=1.0, **arrays).evaluate(u)

    return nodes, np.vstack([weights, polynomial_of(weights_at)])


@cache
def _dense_tableau() -> tuple[np.ndarray, np.ndarray]:
    """Return Dopri8's tableau with extra stages, and rows for the interpolant and its error."""
    *rows, solution, error = np.pad(_tableau(diffrax.Dopri8())[1], ((0, 0), (0, 1)))
    stages, dense_error, polynomial = extended(np.array([*rows, solution]), solution)
    solution, error = (np.pad(x, (0, len(stages) - len(x))) for x in (solution, error))
    return stages.sum(1), np.vstack([stages, solution, error, dense_error, polynomial])


def _stages_on_arrays(
    nodes: np.ndarray, weights: np.ndarray, stage: Slope, width: int
) -> list[Vector]:
    """Compute the same as `loops.stages` on JAX scalars, in a form that JAX can transpose."""
    nodes, weights = (x.astype(float_type()) for x in (nodes, weights))
    dot, count = partial(jnp.matmul, precision="highest"), len(nodes)

    def add_stage(
        slopes: jax.Array, given: tuple[Values, Values, Values]
    ) -> tuple[jax.Array, None]:
        node, row, unit = given
        return slopes + jnp.outer(
            unit, jnp.stack(stage(node, list(jnp.unstack(dot(row, slopes)))))
        ), None

    rows = nodes, weights[:count], np.eye(count, dtype=nodes.dtype)
    slopes = jax.lax.scan(add_stage, jnp.zeros((count, width), nodes.dtype), rows)[0]
    return [list(jnp.unstack(dot(row, slopes))) for row in weights[count:]]


def _diffrax_step(
    solver: diffrax.AbstractSolver,
    slope: Callable[..., Vector],
    rtol: jax.Array,
    atol: jax.Array,
    *values: jax.Array,
) -> list[jax.Array]:
    """Take one step with Diffrax, and return the changes of the values followed by their errors."""
    y = jnp.stack(values)
    term: Any = diffrax.ODETerm(lambda u, y, _: jnp.stack(slope(jnp.asarray(u, y.dtype), *y)))
    solver = _with_tolerances(_with_plain_loop(solver), rtol[0], atol[0])
    zero, one = jnp.zeros((), y.dtype), jnp.ones((), y.dtype)
    state = solver.init(term, zero, one, y, None)
    candidate, error, _, _, result = solver.step(term, zero, one, y, None, state, True)
    assert error is not None
    return [*(candidate - y), *jnp.where(result == diffrax.RESULTS.successful, error, jnp.inf)]


def _with_plain_loop(solver: diffrax.AbstractSolver) -> diffrax.AbstractSolver:
    """Return the solver configured to loop over its stages without a host callback."""
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        return eqx.tree_at(attrgetter("solver"), solver, replace_fn=_with_plain_loop)
    if isinstance(solver, diffrax.AbstractRungeKutta):
        return eqx.tree_at(attrgetter("scan_kind"), solver, "lax", is_leaf=lambda x: x is None)
    return solver


def _with_tolerances(
    solver: diffrax.AbstractSolver, rtol: jax.Array, atol: jax.Array
) -> diffrax.AbstractSolver:
    """Give a root finder the step's tolerances where it has none, as `diffeqsolve` does."""
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        inner = _with_tolerances(solver.solver, rtol, atol)
        return eqx.tree_at(attrgetter("solver"), solver, inner)
    if not isinstance(solver, diffrax.AbstractImplicitSolver):
        return solver
    root_finder = solver.root_finder
    for name, value in {"rtol": rtol, "atol": atol, "norm": optimistix.rms_norm}.items():
        tolerance = getattr(root_finder, name)
        if not (callable(tolerance) or eqx.is_array_like(tolerance)):
            solver = eqx.tree_at(attrgetter(f"root_finder.{name}"), solver, value)
    return solver
