"""The gradient of one member's run in one backward pass, however many parameters it has.

`tape.py` lists the steps that the integrator accepts. Each is taken again here on JAX's arrays,
last to first, and transposed. So the gradient is the exact one of those steps, and switches and
rejected steps need no treatment of their own. A run that is longer than the tape is recorded again
for each part of it.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from ...backends.ensemble import Ensemble
from ...backends.kernel import Results, Shared
from ...core.arithmetic import with_value
from ...core.checks import Values
from ...core.pytrees import PyTree
from ...model.driving.controls import Control, Drive
from ..members import Members, report
from .arrays import on_arrays
from .equations import Parameters, ScaledEquations
from .integrator import Integrator
from .tape import RecordedStep, Tape

# The length of a tape, in entries. Unused ones cost XLA far more than they do machine code.
_SHORTEST = {"xla": 128, "machine code": 2048}
_LONGEST = 8192


class _Run(NamedTuple):
    """The inputs of the steps and of the outputs, apart from the initial unknowns."""

    member: Members
    p: Parameters
    times: jax.Array


def pullback(
    equations: ScaledEquations,
    backend: str,
    inputs: tuple[Members, Shared],
    moving: tuple[int, ...],
    results: Results,
    weights: Results,
) -> list[jax.Array]:
    """Return the gradient of Σ weights · results with respect to the `moving` leaves of the inputs.

    The weights are zero where the results are not finite.
    """
    (leaves, tree), stacked = jax.tree.flatten(inputs), on_arrays(equations)

    def set_up(changed: list[jax.Array]) -> tuple[jax.Array, _Run]:
        given = dict(enumerate(leaves)) | dict(zip(moving, changed, strict=True))
        member, shared = jax.tree.unflatten(tree, given.values())
        y, p, _ = stacked.set_up(member, shared.values, np.True_)
        p = p._replace(drive=_with_stacked_schedules(p.drive))
        return jnp.stack(y), _Run(member._replace(drive=None), p, shared.times)

    (y, run), transpose = jax.vjp(set_up, [leaves[n] for n in moving])
    record = partial(_record, equations, backend, inputs, moving)
    y_weights, run_weights, reached = _backwards(stacked, record, y, run, weights)
    # A member without results must not put its NaN into a gradient that all share.
    wanted = jnp.isfinite(results["series"]["temp_trans"]).sum()
    factor = jnp.where(reached < wanted, jnp.nan, 1.0)
    return [jnp.where(wanted > 0, factor * x, 0.0) for x in transpose((y_weights, run_weights))[0]]


def _with_stacked_schedules(drive: Drive | None) -> Drive | None:
    """Stack each schedule's times and rates into arrays, so that a step can index them."""

    def stack(x: PyTree) -> PyTree:
        return jnp.stack(x) if isinstance(x, tuple) and x else x

    def of_control(control: Control) -> Control:
        schedule = jax.tree.map(stack, control.schedule, is_leaf=lambda x: isinstance(x, tuple))
        return replace(control, schedule=schedule)

    return drive and Drive({name: of_control(x) for name, x in drive.controls.items()})


def _record(
    equations: ScaledEquations,
    backend: str,
    inputs: tuple[Members, Shared],
    moving: tuple[int, ...],
    skipped: jax.Array,
) -> Results:
    """Record the tape of the steps after the first `skipped`."""
    (member, shared), leaves, rng = inputs, jax.tree.leaves(inputs), np.random.default_rng(0)
    tangents = {
        n: rng.uniform(0.5, 1.5, leaves[n].shape) * rng.choice([-1, 1], leaves[n].shape)
        for n in moving
    }
    member_tangents = {n: tangents.pop(n) for n in moving if n < len(jax.tree.leaves(member))}
    # Each output time, each jump and each point of a table takes a step at least.
    controls = member.drive.controls if member.drive else {}
    tables = (
        shared.values[name][: len(x.function.tables)] for name, x in controls.items() if x.function
    )
    stops = sum(x.size for x in jax.tree.leaves((shared.times, list(tables))))
    stops += sum(len(x.jumps) for x in controls.values())
    length = min(_SHORTEST["xla" if backend == "xla" else "machine code"] + 2 * stops, _LONGEST)
    given = Shared(np.zeros(length + 1), (shared, tangents))
    return Ensemble(Tape(equations), (member, member_tangents, skipped), given, backend).values()


def _backwards(
    equations: ScaledEquations,
    record: Callable[[jax.Array], Results],
    y: jax.Array,
    run: _Run,
    weights: Results,
) -> tuple[jax.Array, _Run, jax.Array]:
    """Return the cotangents of the initial state and of the run, and the times reached."""
    leaves, tree = jax.tree.flatten(run)
    is_real = [jnp.issubdtype(jnp.result_type(x), jnp.floating) for x in leaves]
    # One vector gathers the cotangents of all the numbers, which are hundreds of scalars.
    packed, unpack = ravel_pytree([x for x, real in zip(leaves, is_real, strict=True) if real])

    def filled(reals: jax.Array, other: Callable[[Values], Values]) -> _Run:
        given = iter(unpack(reals))
        return jax.tree.unflatten(
            tree,
            [next(given) if real else other(x) for x, real in zip(leaves, is_real, strict=True)],
        )

    def step_back(entry: RecordedStep, cotangents: tuple) -> tuple:
        def step(y: jax.Array, start: jax.Array, packed: jax.Array) -> tuple:
            return _step(equations, filled(packed, lambda x: x), entry, y, start, weights)

        _, transpose = jax.vjp(step, jnp.stack(entry.y), entry.start, packed)
        of_y, of_start, of_run = transpose((*cotangents[:2], jnp.ones((), y.dtype)))
        is_felt = (of_y != 0).any() & (entry.has_derivative == 0)
        return (
            jnp.where(is_felt, jnp.nan, of_y),
            of_start,
            cotangents[2] + of_run * jnp.where(is_felt, jnp.nan, 1),
        )

    def replay_part(carry: tuple) -> tuple:
        """Transpose one tape's steps. The first recording gives the length of the run."""
        skipped, left, reached, cotangents = carry
        tape = record(skipped.astype(y.dtype))
        length = len(tape["entries"].start) - 1
        reached = jnp.where(left < 0, tape["reached"], reached)
        left = jnp.where(left < 0, tape["steps"].astype(left.dtype), left)
        count = jnp.where(left - skipped <= length, left - skipped, 0)
        # In one matrix, an entry is read with one look-up.
        columns, structure = jax.tree.flatten(tape["entries"])
        matrix = jnp.stack(columns, 1)

        def replay(k: jax.Array, cotangents: tuple) -> tuple:
            return step_back(
                jax.tree.unflatten(structure, jnp.unstack(matrix[count - 1 - k])), cotangents
            )

        cotangents = lax.fori_loop(0, count, replay, cotangents)
        return jnp.maximum(left - count - length, 0), left - count, reached, cotangents

    zero, zeros = jnp.zeros((), y.dtype), (jnp.zeros_like(y), jnp.zeros_like(packed))
    first = jnp.int32(0), jnp.int32(-1), zero, (zeros[0], zero, zeros[1])
    _, _, reached, (of_y, _, of_run) = lax.while_loop(lambda x: x[1] != 0, replay_part, first)
    return of_y, filled(of_run, lambda x: np.zeros(np.shape(x), jax.dtypes.float0)), reached


def _step(
    equations: ScaledEquations,
    run: _Run,
    entry: RecordedStep,
    y: jax.Array,
    start: jax.Array,
    weights: Results,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Replay a recorded step.

    Returns:
        The unknowns after it, the start of the next step's segment, and the weighted outputs if it
        ends at an output time.
    """
    integrator, k = Integrator(equations, run.p, run.times[-1]), entry.time.astype(int)
    due = {name: x > 0 for name, x in entry.due.items()}
    at_switch = jnp.array([False, *due.values()]).any()
    end = jnp.where(at_switch, integrator.forcing.next_switch(entry.pieces)[0], run.times[k])
    end = with_value(end, jnp.maximum(end, start))
    segment = integrator.forcing.segment(start, end, entry.pieces, due)
    slope = integrator.slope_in_step(segment, entry.fraction, entry.width)
    before = [*jnp.unstack(y), *[0.0] * len(integrator.forcing.sampled)]
    after = equations.stepper.step(slope, before, integrator.tolerance).y[: len(y)]

    now = equations.snapshot(after, run.p)
    outputs = equations.outputs(run.member, now)
    results = report(run.member, outputs, outputs, now, np.True_, 0.0)
    has_arrived = (entry.ends_segment > 0) & ~at_switch
    pairs = [(has_arrived, outputs[name], x[k]) for name, x in weights["series"].items()]
    if "final" in weights:
        finals = zip(*map(jax.tree.leaves, (results["final"], weights["final"])), strict=True)
        pairs += [(has_arrived & (k == len(run.times) - 1), *pair) for pair in finals]
    counted, values, factors = map(jnp.array, zip(*pairs, strict=True))
    gain = (values * jnp.where(counted, factors, 0.0)).sum()
    return jnp.stack(after), jnp.where(entry.ends_segment > 0, end, start), gain
