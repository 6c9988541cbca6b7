"""Running the kernel of `diffeqsolve`, and arranging its results as Diffrax does."""

from collections.abc import Sequence
from itertools import islice
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...backends.ensemble import Ensemble
from ...backends.kernel import Shared
from ...core.arithmetic import float_type, largest
from ...core.checks import Values, is_traced, namespace
from ...core.pytrees import PyTree
from ...core.status import Status
from ...frontend.routines import Inputs
from ..controllers import Grid
from .call import Call
from .kernel import NO_EVENT, Member
from .posing import Given, Plan, Types, direction_of

_RESULTS: Any = diffrax.RESULTS
# Diffrax's results cannot be extended, so each failure takes the nearest, with its own message.
_FAILURES = {
    Status.STEP_LIMIT: (_RESULTS.max_steps_reached, _RESULTS[_RESULTS.max_steps_reached]),
    Status.OUT_OF_RANGE: (_RESULTS.dt_min_reached, _RESULTS[_RESULTS.dt_min_reached]),
    Status.NOT_FINITE: (
        _RESULTS.max_steps_reached,
        "The maximum number of solver steps would be reached, since no step gives a finite result "
        "within the tolerance. The solution may blow up, or the vector field may be NaN.",
    ),
    Status.NOT_CONVERGED: (
        _RESULTS.dt_min_reached,
        "The solution is chattering: the vector field points at one of its switches from both "
        "sides. Add hysteresis, or smooth the switch.",
    ),
}

# XLA fuses a concatenation of at most eight arrays, and stores any longer one. Selections fuse too,
# but their cost grows with the square of their number.
_AWKWARD_COUNTS = range(9, 25)


class _Solved(NamedTuple):
    """The results of the kernel, as arrays.

    Attributes:
        rows: the leaves of the state at the saved times, and then one more; see `Solving`.
        reached: how many of those times were reached.
        time, y: the final time, and the leaves of the state then.
        condition: the number of the event's function that ended the run, or `NO_EVENT`.
        result, stats: as in Diffrax.
    """

    rows: list[jax.Array]
    reached: Values
    time: jax.Array
    y: list[jax.Array]
    condition: jax.Array
    result: diffrax.RESULTS
    stats: dict[str, jax.Array]


class _Layout(NamedTuple):
    """Whether the first time, the saved times and the final time are wanted."""

    t0: bool
    ts: bool
    t1: bool


def solve(call: Call, plan: Plan, given: Given) -> diffrax.Solution:
    """Solve a call that `pose` has translated."""
    faults = _faults(given)
    for message, is_faulty in faults.items():
        if not is_traced(is_faulty) and is_faulty:
            raise ValueError(message)
    layouts = tuple(_Layout(x.t0, x.ts is not None, x.t1) for x in call.saves)
    traced_faults = {message: x for message, x in faults.items() if is_traced(x)}
    saved, ends, mask, result, stats = _solve(plan, layouts, given, traced_faults)

    tree = jax.tree.structure(call.y0)
    ys = [
        _observed(save, call.args, ts, jax.tree.unflatten(tree, leaves))
        for save, (ts, leaves) in zip(call.saves, saved, strict=True)
    ]
    subs = jax.tree.structure(call.saveat.subs, lambda x: isinstance(x, diffrax.SubSaveAt))
    functions = None if call.event is None else jax.tree.structure(call.event.cond_fn, callable)
    return diffrax.Solution(
        t0=ends[0],
        t1=ends[1],
        ts=jax.tree.unflatten(subs, [ts for ts, _ in saved]),
        ys=jax.tree.unflatten(subs, ys),
        interpolation=None,
        stats=stats | {"max_steps": call.max_steps},
        result=result,
        solver_state=None,
        controller_state=None,
        made_jump=None,
        event_mask=None if functions is None else jax.tree.unflatten(functions, mask),
    )


def _faults(given: Given) -> dict[str, Values]:
    """Check the times. Return whether each message applies."""
    t0, t1, dt0, ts = given.t0, given.t1, given.dt0, given.ts
    direction = direction_of(t0, t1)
    faults = {
        "t0 must be finite, and t1 must not be NaN": ~namespace(t0, t1).isfinite(t0) | (t1 != t1),
        "dt0 must not be zero, and must have the sign of t1 - t0": ~(dt0 * direction > 0)
        & (t0 != t1),
    }
    if ts is not None:
        onward = ts * direction
        faults["saveat.ts must be increasing or decreasing."] = (onward[1:] < onward[:-1]).any()
        is_between = (onward >= t0 * direction) & (onward <= t1 * direction)
        faults["saveat.ts must lie between t0 and t1."] = ~is_between.all()
    return faults


@eqx.filter_jit
def _solve(
    plan: Plan, layouts: tuple[_Layout, ...], given: Given, faults: dict[str, Values]
) -> tuple:
    """Return what each layout saves, the ends, the event's mask, the result and the statistics."""
    solved, status = _run(plan, given)
    if plan.throw:
        faults = faults | {message: status == code for code, (_, message) in _FAILURES.items()}
    mask = [solved.condition == k for k in range(len(plan.kernel.conditions))]
    saved = [_saved(layout, given, solved) for layout in layouts]
    returned = saved, (given.t0, given.t1), mask, solved.result, solved.stats
    if not faults:
        return returned
    # The check is dropped unless a result depends on it. A large array that passed through it would
    # be copied, so only a flag does.
    flags = jnp.stack(list(faults.values()))
    is_checked = eqx.branched_error_if(jnp.array(True), flags.any(), flags.argmax(), list(faults))
    return jax.tree.map(lambda x: jnp.where(is_checked, x, jnp.zeros_like(x)), returned)


def _run(plan: Plan, given: Given) -> tuple[_Solved, jax.Array]:
    """Run the kernel. Return its results and its status."""
    dtype = float_type()
    arrays = [x.astype(dtype).ravel() for x in given.arrays]
    numbers = {n: arrays[k][index] for n, k, index in plan.entries if index is not None}
    tables = {n: arrays[k] for n, k, index in plan.entries if index is None}
    t0, t1, dt0 = (x.astype(dtype) for x in (given.t0, given.t1, given.dt0))
    direction = lax.stop_gradient(direction_of(t0, t1))
    # An endless run is a very long one, in which the times themselves cannot overflow.
    is_endless = jnp.isinf(t1)
    span = jnp.where(is_endless, largest() ** 0.5, (t1 - t0) * direction)
    first_step = lax.stop_gradient(abs(dt0))
    controller = given.controller or Grid(first_step, lax.stop_gradient(span))
    y0 = [x for leaf in given.y0 for x in jnp.unstack(leaf.ravel())]
    tolerance, controller = lax.stop_gradient((given.tolerance, controller))
    inputs = Inputs(numbers, {}, np.zeros((), dtype))
    member = Member(
        y0, inputs, t0, direction, span, first_step, tolerance, controller, given.max_steps
    )
    times = None if given.ts is None else jnp.append(given.ts, np.inf)
    solved = Ensemble(plan.kernel, member, Shared(times, tables), plan.backend).solve()

    condition = solved["condition"]
    has_event = condition != NO_EVENT
    is_unfinished = is_endless & ~has_event & (solved["status"] == Status.SUCCESS)
    status = jnp.where(is_unfinished, int(Status.STEP_LIMIT), solved["status"])
    result = _RESULTS.where(has_event, _RESULTS.event_occurred, _RESULTS.successful)
    for code, (failure, _) in _FAILURES.items():
        result = _RESULTS.where(status == code, failure, result)
    accepted, rejected = (solved[name].astype(int) for name in ("accepted", "rejected"))
    stats = {
        "num_steps": accepted + rejected,
        "num_accepted_steps": accepted,
        "num_rejected_steps": rejected,
    }
    if plan.kernel.field.has_state_switches:
        stats["is_chattering"] = status == Status.NOT_CONVERGED
    has_arrived = ~has_event & (status == Status.SUCCESS)
    time = jnp.where(has_arrived, t1, t0 + direction * solved["time"]).astype(plan.types.time)
    rows = [] if times is None else _as_leaves(solved["ys"], plan.types)
    y = _as_leaves(solved["y"], plan.types)
    return _Solved(rows, solved.get("reached"), time, y, condition, result, stats), status


def _as_leaves(entries: Sequence[jax.Array], types: Types) -> list[jax.Array]:
    """Gather the entries of the state, which may have an axis of time, into its leaves."""
    remaining, leading = iter(entries), entries[0].shape
    leaves = []
    for like in types.state:
        own = list(islice(remaining, like.size))
        stacked = _stacked(own) if own else jnp.zeros((*leading, 0))
        leaves.append(stacked.reshape(*leading, *like.shape).astype(like.dtype))
    return leaves


def _stacked(entries: Sequence[jax.Array]) -> jax.Array:
    """Stack arrays along a new last axis, in a form that XLA can fuse with whatever reads it."""
    if len(entries) not in _AWKWARD_COUNTS:
        return jnp.stack(entries, -1)
    place = np.arange(len(entries))
    stacked = entries[0][..., None]
    for k, entry in enumerate(entries[1:], 1):
        stacked = jnp.where(place == k, entry[..., None], stacked)
    return stacked


def _saved(layout: _Layout, given: Given, solved: _Solved) -> tuple[jax.Array, list[jax.Array]]:
    """Return the times and the leaves of the state that one layout asks for.

    The final state follows the last time that was reached, and infinity fills the rest.
    """
    times, leaves = solved.time[None][: layout.t1], [x[None][: layout.t1] for x in solved.y]
    if layout.ts:
        assert given.ts is not None
        count = len(given.ts) + layout.t1
        place = np.arange(count)
        is_reached = place < solved.reached
        final = jnp.where((place == solved.reached) & layout.t1, solved.time, np.inf)
        times = jnp.where(is_reached, jnp.append(given.ts, 0)[:count], final)
        leaves = [x[:count] for x in solved.rows]
        if not layout.t1:
            leaves = [jnp.where(_along_time(is_reached, x), x, np.inf) for x in leaves]
    if layout.t0:
        times = jnp.append(given.t0, times)
        leaves = [jnp.concatenate([y0[None], x]) for y0, x in zip(given.y0, leaves, strict=True)]
    return times, leaves


def _along_time(flags: Values, x: jax.Array) -> jax.Array:
    return jnp.expand_dims(flags, range(1, x.ndim))


def _observed(save: diffrax.SubSaveAt, args: PyTree, ts: jax.Array, ys: PyTree) -> PyTree:
    """Apply the function of a `SaveAt` to the states at the times that were reached."""
    if save.fn is diffrax.SubSaveAt(t1=True).fn:
        return ys
    is_saved = jnp.isfinite(ts)

    def masked(x: jax.Array, other: Values) -> jax.Array:
        return jnp.where(_along_time(is_saved, x), x, jnp.asarray(other).astype(x.dtype))

    # Infinite arguments would put NaN into the gradient of the rest.
    ts, ys = jax.tree.map(
        lambda x: masked(x, lax.stop_gradient(jnp.nan_to_num(x[:1], posinf=1))), (ts, ys)
    )
    return jax.tree.map(
        lambda x: masked(x, np.inf), jax.vmap(lambda t, y: save.fn(t, y, args))(ts, ys)
    )
