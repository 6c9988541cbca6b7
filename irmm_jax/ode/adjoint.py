"""The gradient of one member's run in one backward pass, however many parameters it has.

`tape.py` lists the steps that the integrator accepts. Each is taken again here on JAX's arrays,
last to first, and transposed. So the gradient is the exact one of those steps, and switches and
rejected steps need no treatment of their own. A run that is longer than the tape is recorded again
for each part of it.

JAX's forward mode can differentiate this gradient again, at the cost of one more tangent.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from ..backends.ensemble import Ensemble
from ..backends.kernel import Results, Shared
from ..core.arithmetic import with_value
from ..core.checks import Values
from ..core.pytrees import PyTree
from .integrator import Integrator
from .kernels import ProblemKernel
from .problem import Problem, State
from .tape import RecordedStep, Request, Tape

# The length of a tape, in entries. Unused ones cost XLA far more than they do machine code.
_SHORTEST = {"xla": 128, "machine code": 2048}
_LONGEST = 8192


class _Run(NamedTuple):
    """The inputs of the steps and of the outputs, apart from the initial unknowns."""

    problem: Problem
    times: jax.Array


class _Cotangents(NamedTuple):
    """The cotangents that pass from one step back to the step before."""

    y: jax.Array
    start: jax.Array  # of the segment
    packed: jax.Array  # all the reals of the run, in one vector


class _Rewinding(NamedTuple):
    """The state of the loop over the tapes of a long run."""

    skipped: jax.Array  # the steps before the next tape
    remaining: jax.Array  # the steps that are still to be transposed; -1 before the first tape
    reached: jax.Array  # the output times
    cotangents: _Cotangents


def pullback(
    kernel: ProblemKernel,
    backend: str,
    inputs: tuple[PyTree, Shared],
    moving: tuple[int, ...],
    weights: Results,
    order: int,
) -> list[jax.Array]:
    """Implement `Kernel.pullback` for a kernel that solves a problem."""
    leaves, tree = jax.tree.flatten(inputs)

    def set_up(changed: list[jax.Array]) -> tuple[jax.Array, _Run]:
        given = dict(enumerate(leaves)) | dict(zip(moving, changed, strict=True))
        member, shared = jax.tree.unflatten(tree, given.values())
        problem = kernel.pose(shared, member)
        return jnp.stack(problem.initial().y), _Run(problem, shared.times)

    (y, run), transpose = jax.vjp(set_up, [leaves[n] for n in moving])
    # Later steps are left out. They add nothing, but may have overflowed.
    wanted = _times_with_weights(weights, len(run.times)).astype(y.dtype)
    record = partial(_record, kernel, backend, inputs, moving, wanted)
    of_y, of_run, reached = _Replay.of(kernel, run, weights, order).backwards(record, y)
    factor = jnp.where(reached < wanted, jnp.nan, 1.0)
    # A member without results must not put its NaN into a gradient that all share.
    return [jnp.where(wanted > 0, factor * x, 0.0) for x in transpose((of_y, of_run))[0]]


def _times_with_weights(weights: Results, count: int) -> jax.Array:
    """Return the number of output times up to the last one that has a weight."""
    is_final = np.arange(count) == count - 1
    are_weighted = [x != 0 if x.ndim else is_final & (x != 0) for x in jax.tree.leaves(weights)]
    return jnp.where(jnp.array(are_weighted).any(0), np.arange(1, count + 1), 0).max()


def _record(
    kernel: ProblemKernel,
    backend: str,
    inputs: tuple[PyTree, Shared],
    moving: tuple[int, ...],
    wanted: jax.Array,
    skipped: jax.Array,
) -> Results:
    """Record the tape of the steps after the first `skipped`, through `wanted` output times."""
    member, shared = inputs
    leaves = jax.tree.leaves(inputs)
    rng = np.random.default_rng(0)
    tangents = {
        n: rng.uniform(0.5, 1.5, leaves[n].shape) * rng.choice([-1, 1], leaves[n].shape)
        for n in moving
    }
    member_tangents = {n: tangents.pop(n) for n in moving if n < len(jax.tree.leaves(member))}
    # Each output time takes a step at least, and so does each point of a table.
    stops = sum(x.size for x in leaves if x.ndim == 1)
    length = min(_SHORTEST["xla" if backend == "xla" else "machine code"] + 2 * stops, _LONGEST)
    request = Request(member, member_tangents, skipped, wanted)
    entries = Shared(np.zeros(length + 1), (shared, tangents))
    return Ensemble(Tape(kernel.stepper, kernel), request, entries, backend).solve_forward()


@dataclass(frozen=True, eq=False)
class _Replay:
    """The recorded steps of one run, as functions that JAX can transpose.

    Attributes:
        kernel, weights, order: as for `pullback`.
        packed: all the reals of the run. One vector gathers their cotangents far faster than
            hundreds of scalars would.
        unpacked: gives the run from such a vector, and a function of each of its other leaves.
    """

    kernel: ProblemKernel
    weights: Results
    order: int
    packed: jax.Array
    unpacked: Callable[[jax.Array, Callable[[Values], Values]], _Run]

    @classmethod
    def of(cls, kernel: ProblemKernel, run: _Run, weights: Results, order: int) -> "_Replay":
        leaves, tree = jax.tree.flatten(run)
        are_real = [jnp.issubdtype(jnp.result_type(x), jnp.floating) for x in leaves]
        pairs = list(zip(leaves, are_real, strict=True))
        packed, unpack = ravel_pytree([x for x, is_real in pairs if is_real])

        def unpacked(vector: jax.Array, other: Callable[[Values], Values]) -> _Run:
            reals = iter(unpack(vector))
            return jax.tree.unflatten(
                tree, [next(reals) if is_real else other(x) for x, is_real in pairs]
            )

        return cls(kernel, weights, order, packed, unpacked)

    def backwards(
        self, record: Callable[[jax.Array], Results], y: jax.Array
    ) -> tuple[jax.Array, _Run, jax.Array]:
        """Return the cotangents of the initial unknowns y and of the run, and the times reached."""

        def rewind_tape(now: _Rewinding) -> _Rewinding:
            tape = record(now.skipped.astype(y.dtype))
            length = len(tape["entries"].start) - 1
            # The first recording gives the length of the run, and is of use only if it holds all.
            is_first = now.remaining < 0
            remaining = jnp.where(is_first, tape["steps"].astype(jnp.int32), now.remaining)
            count = jnp.where(remaining - now.skipped <= length, remaining - now.skipped, 0)
            # In one matrix, an entry is read with one look-up.
            columns, structure = jax.tree.flatten(tape["entries"])
            matrix = jnp.stack(columns, 1)

            def rewind_step(k: jax.Array, cotangents: _Cotangents) -> _Cotangents:
                entry = jax.tree.unflatten(structure, jnp.unstack(matrix[count - 1 - k]))
                return self._step_back(entry, cotangents)

            return _Rewinding(
                skipped=jnp.maximum(remaining - count - length, 0),
                remaining=remaining - count,
                reached=jnp.where(is_first, tape["reached"], now.reached),
                cotangents=lax.fori_loop(0, count, rewind_step, now.cotangents),
            )

        zero = jnp.zeros((), y.dtype)
        zeros = _Cotangents(jnp.zeros_like(y), zero, jnp.zeros_like(self.packed))
        first = _Rewinding(jnp.int32(0), jnp.int32(-1), zero, zeros)
        end = lax.while_loop(lambda now: now.remaining != 0, rewind_tape, first)
        of_run = self.unpacked(
            end.cotangents.packed, lambda x: np.zeros(np.shape(x), jax.dtypes.float0)
        )
        return end.cotangents.y, of_run, end.reached

    def _step_back(self, entry: RecordedStep, after: _Cotangents) -> _Cotangents:
        """Transpose one step."""
        y = jnp.stack(entry.y)
        _, transpose = jax.vjp(partial(self._step, entry), y, entry.start, self.packed)
        of_y, of_start, of_run = transpose((after.y, after.start, jnp.ones((), y.dtype)))
        # Where forward mode finds no derivative, the transposed steps would give a finite number.
        factor = jnp.where((of_y != 0).any() & (entry.has_derivative == 0), jnp.nan, 1.0)
        return _Cotangents(factor * of_y, of_start, after.packed + factor * of_run)

    def _step(
        self, entry: RecordedStep, y: jax.Array, start: jax.Array, packed: jax.Array
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Replay a recorded step.

        Returns:
            The unknowns after it, the start of the next step's segment, and the weighted results
            if it ends at an output time.
        """
        problem, times = self.unpacked(packed, lambda x: x)
        stepper, k = self.kernel.stepper, entry.time_index.astype(int)
        integrator = Integrator(problem, stepper, times[-1], order=self.order)
        is_ending = {name: x > 0 for name, x in entry.is_ending.items()}
        is_at_switch = jnp.array([False, *is_ending.values()]).any()
        end = jnp.where(is_at_switch, integrator.forcing.next_switch(entry.pieces)[0], times[k])
        end = with_value(end, jnp.maximum(end, start))
        segment = integrator.forcing.segment(start, end, entry.pieces, is_ending)

        slacks = dict.fromkeys(problem.signals, np.inf)  # the recorded run has checked the values
        slope = integrator.slope_in_step(entry.frame, segment, entry.fraction, entry.width, slacks)
        before = problem.entered(list(jnp.unstack(y)), entry.frame)
        after = jnp.stack(before) + jnp.stack(stepper.step(slope, before, problem.tolerance).change)

        has_arrived = (entry.ends_segment > 0) & ~is_at_switch
        # Within a segment the observations may not exist, so their cotangents must not reach y.
        observed = jnp.where(has_arrived, after, lax.stop_gradient(after))
        gain = self._gain(problem, State(list(jnp.unstack(observed)), entry.frame), k, len(times))
        return (
            after,
            jnp.where(entry.ends_segment > 0, end, start),
            jnp.where(has_arrived, gain, 0.0),
        )

    def _gain(self, problem: Problem, state: State, k: jax.Array, count: int) -> jax.Array:
        """Return the weighted sum of the results that belong to the k-th of `count` times."""
        results = self.kernel.report(problem, problem.observe(state), state, 0.0, np.False_)
        values = jax.tree.leaves({name: results[name] for name in self.weights})
        factors = [
            x[k] if x.ndim else jnp.where(k == count - 1, x, 0.0)
            for x in jax.tree.leaves(self.weights)
        ]
        return (jnp.array(values) * jnp.array(factors)).sum()
