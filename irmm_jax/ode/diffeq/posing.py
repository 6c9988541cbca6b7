"""The translation of a call of `diffeqsolve` into a kernel and its inputs."""

from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix

from ...core.arithmetic import float_type
from ...core.checks import Range, Values, is_traced, namespace, require
from ...core.pytrees import PyTree
from ...frontend.fields import Field
from ...frontend.recording import Unsupported
from ...frontend.routines import Custom, Routine
from ...frontend.unrolling import unroll
from ..controllers import PID
from ..runge_kutta import Stepper
from ..step_control import Tolerance
from .call import Call
from .kernel import Condition, Solving

# Beyond these, compiling outweighs the gain, and Diffrax's backward pass beats a forward pass for
# each parameter. docs/performance.md has the measurements.
_MOST_OPERATIONS = 2000
_MOST_TRACED_PARAMETERS = 64
# Diffrax would not locate switches, so a field that has any compiles until that takes a minute.
_MOST_OPERATIONS_WITH_SWITCHES = 8000
_MOST_UNROLLED = 200_000  # operations, past which even tracing them would take a minute
_DEFAULT_FIRST_STEP = 0.01  # which Diffrax takes too


class Types(NamedTuple):
    """The types that Diffrax gives the time and the leaves of the state."""

    time: np.dtype
    state: tuple[jax.ShapeDtypeStruct, ...]


class Plan(NamedTuple):
    """All of a call that decides what is compiled.

    Attributes:
        kernel: the kernel.
        entries: for each of its inputs, its place, the number of its array, and the index of its
            entry there, or None for a table.
        types: the types of the time and the state.
        backend, throw: as they were given.
    """

    kernel: Solving
    entries: tuple[tuple[int, int, int | None], ...]
    types: Types
    backend: str
    throw: bool


class Given(NamedTuple):
    """The numbers of a call.

    Attributes:
        y0: the leaves of the initial state.
        arrays: what the equations and the event capture.
        t0, t1, dt0, ts, max_steps: as in Diffrax. `max_steps` may be infinite.
        tolerance: the tolerances.
        controller: the controller, or None for constant steps.
    """

    y0: list[Values]
    arrays: list[Values]
    t0: Values
    t1: Values
    dt0: Values
    ts: Values | None
    max_steps: Values
    tolerance: Tolerance
    controller: PID | None


def pose(call: Call, backend: str) -> tuple[Plan, Given]:
    """Trace the equations and the event of a call.

    Raises:
        Unsupported: If they do not compile or, for `"auto"`, if Diffrax would be faster.
        ValueError: If the call is invalid.
    """
    types = _types_of(call)
    t0, t1 = (_as_array(x, types.time) for x in (call.t0, call.t1))
    direction = direction_of(t0, t1)
    closed, conditions = _trace(call, types, t0, direction)
    routine, inputs = unroll(closed, _MOST_UNROLLED)
    field = Field(routine, sum(x.size for x in types.state))
    stepper = Stepper(call.solver, max_steps=2**62, follows_diffrax=True)
    finds_root = call.event is not None and call.event.root_finder is not None
    kernel = Solving(stepper, field, conditions, finds_root)

    used = sorted(_inputs_of(routine))
    arrays = list({id(inputs[n][0]): inputs[n][0] for n in used}.values())
    numbers = {id(x): k for k, x in enumerate(arrays)}
    entries = tuple((n, numbers[id(inputs[n][0])], inputs[n][1]) for n in used)
    if backend == "auto":
        _require_small(routine, arrays, field.has_switches)

    is_constant = type(call.stepsize_controller) is diffrax.ConstantStepSize
    if is_constant and call.dt0 is None:
        raise ValueError(
            "constant steps need dt0; give it, or a PIDController as stepsize_controller"
        )
    if not (is_constant or isinstance(call.solver, diffrax.AbstractAdaptiveSolver)):
        name = type(call.solver).__name__
        raise ValueError(f"{name} has no error estimate, so it can only take constant steps")
    controller = call.stepsize_controller
    given = Given(
        y0=[
            _as_array(x, like.dtype)
            for x, like in zip(jax.tree.leaves(call.y0), types.state, strict=True)
        ],
        arrays=arrays,
        t0=t0,
        t1=t1,
        dt0=_DEFAULT_FIRST_STEP * direction
        if call.dt0 is None
        else _as_array(call.dt0, types.time),
        ts=None if call.ts is None else _as_array(call.ts, types.time),
        max_steps=np.inf if call.max_steps is None else call.max_steps,
        tolerance=Tolerance(1.0, 1.0)
        if is_constant
        else Tolerance(controller.rtol, controller.atol),
        controller=None if is_constant else _controller_of(controller),
    )
    require([Range("rtol", given.tolerance.rtol, 0), Range("atol", given.tolerance.atol, 0)])
    given = jax.tree.map(lambda x: x if hasattr(x, "shape") else np.array(x, float_type()), given)
    return Plan(kernel, entries, types, backend, call.throw), given


def direction_of(t0: Values, t1: Values) -> Values:
    """Return -1 where the time runs backwards, and else 1."""
    xp = namespace(t0, t1)
    return xp.where(xp.asarray(t1) < xp.asarray(t0), -1, 1).astype(t0.dtype)


def _as_array(x: Values, dtype: np.dtype) -> Values:
    return x.astype(dtype) if is_traced(x) else namespace(x).asarray(x, dtype)


def _types_of(call: Call) -> Types:
    for name in ("t0", "t1", "dt0"):
        if np.ndim(value := getattr(call, name)):
            raise ValueError(
                f"{name} must be one number, not of shape {np.shape(value)}; use vmap for many"
            )
    with jax.numpy_dtype_promotion("standard"):
        time = jnp.result_type(*(x for x in (call.t0, call.t1, call.dt0, call.ts) if x is not None))
        time = time if time.kind == "f" else float_type()
        leaves = jax.tree.leaves(call.y0)
        state = tuple(jax.ShapeDtypeStruct(np.shape(x), jnp.result_type(x, time)) for x in leaves)
    return Types(time, state)


def _trace(
    call: Call, types: Types, t0: Values, direction: Values
) -> tuple[PyTree, tuple[Condition, ...]]:
    """Trace the slopes and the event's functions, in terms of the elapsed time and the state."""
    tree = jax.tree.structure(call.y0)
    conditions: list[Condition] = []
    functions, directions = [], []
    if call.event is not None:
        functions = jax.tree.leaves(call.event.cond_fn, callable)
        directions = jax.tree.leaves(call.event.direction, lambda x: x is None)
    names = "terms", "solver", "t0", "t1", "dt0", "saveat", "stepsize_controller", "max_steps"
    context = {name: getattr(call, name) for name in names}

    def function(elapsed: jax.Array, *leaves: jax.Array) -> list[jax.Array]:
        t, y = t0 + direction * elapsed, jax.tree.unflatten(tree, leaves)
        slopes = call.terms.vf_prod(t, y, call.args, call.terms.contr(0, 1))
        results = [
            jnp.broadcast_to(x, like.shape).astype(like.dtype)
            for x, like in zip(jax.tree.leaves(slopes), types.state, strict=True)
        ]
        for condition, crossing in zip(functions, directions, strict=True):
            value = jnp.asarray(condition(t, y, call.args, **context))
            if value.shape or value.dtype.kind not in "bf":
                raise ValueError(
                    f"an event's function must give one float or boolean, not {jax.typeof(value)}"
                )
            conditions.append(Condition(value.dtype.kind == "b", crossing))
            results.append(value.astype(types.time))
        return results

    closed = jax.make_jaxpr(function)(jax.ShapeDtypeStruct((), types.time), *types.state)
    return closed, tuple(conditions)


def _inputs_of(routine: Routine) -> set[int]:
    """Return the inputs on which the results of a routine depend."""
    operands = list(routine.results)
    inputs: set[int] = set()
    for n in routine.needed_for(routine.results):
        step = routine.steps[n]
        operands += step.operands
        if isinstance(step, Custom):
            inputs |= _inputs_of(step.primal) | (_inputs_of(step.rule) if step.rule else set())
    return inputs | {x.place for x in operands if x.source == "input"}


def _require_small(routine: Routine, arrays: list[Values], has_switches: bool) -> None:
    """Raise `Unsupported` if Diffrax would solve or differentiate these equations sooner."""
    steps = [routine.steps[n] for n in routine.needed_for(routine.results)]
    # The moment equations are sparse, and always faster in a kernel.
    operations = sum(isinstance(step, Custom) or not step.is_internal for step in steps)
    if operations > (_MOST_OPERATIONS_WITH_SWITCHES if has_switches else _MOST_OPERATIONS):
        raise Unsupported(f"XLA is faster for equations with {operations:,} scalar operations")
    parameters = sum(x.size for x in arrays if is_traced(x))
    if parameters > _MOST_TRACED_PARAMETERS and not has_switches:
        raise Unsupported(f"its backward pass is faster for {parameters:,} traced parameters")


def _controller_of(given: diffrax.PIDController) -> PID:
    def unless_zero(gain: Values) -> Values | None:
        return None if isinstance(gain, int | float) and gain == 0 else gain

    return PID(
        gains=(unless_zero(given.pcoeff), given.icoeff, unless_zero(given.dcoeff)),
        dtmin=given.dtmin,
        dtmax=given.dtmax,
        factormin=given.factormin,
        factormax=given.factormax,
        safety=given.safety,
        error_order=given.error_order,
        force_dtmin=given.force_dtmin,
        takes_mean=given.norm is optimistix.rms_norm,
    )
