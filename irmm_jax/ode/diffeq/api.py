"""`diffeqsolve`, which compiles a call of Diffrax's or passes it on."""

from typing import Any

import diffrax

from ...backends.jax_interface.dispatch import BACKENDS
from ...core.checks import Values, require_choice
from ...core.messages import warn_once
from ...core.pytrees import PyTree
from ...frontend.recording import Unsupported
from .call import Call
from .posing import pose
from .solution import solve

_AT_THE_END = diffrax.SaveAt(t1=True)
_CONSTANT_STEPS = diffrax.ConstantStepSize()
_CHECKPOINTS = diffrax.RecursiveCheckpointAdjoint()
_NO_METER = diffrax.NoProgressMeter()


def diffeqsolve(
    terms: PyTree,
    solver: diffrax.AbstractSolver,
    t0: Values,
    t1: Values,
    dt0: Values | None,
    y0: PyTree,
    args: PyTree = None,
    *,
    saveat: diffrax.SaveAt = _AT_THE_END,
    stepsize_controller: diffrax.AbstractStepSizeController = _CONSTANT_STEPS,
    adjoint: diffrax.AbstractAdjoint = _CHECKPOINTS,
    event: diffrax.Event | None = None,
    max_steps: int | None = 4096,
    throw: bool = True,
    progress_meter: Any = _NO_METER,
    solver_state: PyTree = None,
    controller_state: PyTree = None,
    made_jump: Values | None = None,
    discrete_terminating_event: Any = None,
    backend: str = "auto",
) -> diffrax.Solution:
    """Solve dy/dt = f(t, y, args) as `diffrax.diffeqsolve` does, in a compiled kernel.

    The call is for one member. Under `vmap` the whole ensemble becomes one kernel, in which each
    member takes its own steps. It works under `jit`, `grad`, `jacfwd`, `hessian` and `shard_map`.
    Jumps and kinks of f are located, and derivatives include their motion. Whatever does not
    compile is passed to Diffrax itself, with one message that names the cause.

    Args:
        terms: An `ODETerm`, whose function may use small arrays.
        solver: An explicit Runge-Kutta method, such as `diffrax.Tsit5()`.
        t0: The initial time.
        t1: The final time, which may be earlier than `t0`, or infinite.
        dt0: The first step, or None to leave it to a `PIDController`.
        y0: The initial state, a pytree of arrays.
        args: Any pytree, which is passed to the functions.
        saveat: What to save: `t0`, `t1` and `ts`, through `fn`.
        stepsize_controller: A `PIDController`, or constant steps.
        adjoint: `RecursiveCheckpointAdjoint`, `DirectAdjoint` or `ForwardMode`. Each of them then
            allows both forward and reverse mode.
        event: An `Event` that ends the run. With a root finder it is located to rounding.
        max_steps: The most steps that may be tried, or None.
        throw: Whether a failure raises an error. Otherwise see the solution's `result`.
        progress_meter: As in Diffrax, which then solves the call.
        solver_state: Likewise.
        controller_state: Likewise.
        made_jump: Likewise.
        discrete_terminating_event: Likewise.
        backend: `"auto"`, `"llvm"`, `"ptx"`, `"pallas"` or `"xla"`, as for `relax`.

    Returns:
        A `diffrax.Solution`. If the field has a switch that depends on the state, its `stats` also
        hold `"is_chattering"`. A run that chatters has the result `dt_min_reached`.

    Raises:
        ValueError: If a concrete time is out of order, or a named back end cannot serve.
        RuntimeError: If `throw` is set and the run fails, or a traced time is out of order.

    Examples:
        >>> import diffrax
        >>> term = diffrax.ODETerm(lambda t, y, rate: jnp.where(y > 0.5, -rate, -rate * y))
        >>> solution = irmm.diffeqsolve(term, diffrax.Tsit5(), 0, 1, 0.1, 1.0, args=1.0)
        >>> print(solution.ys.round(4))
        [0.3033]
    """
    require_choice("backend", backend, BACKENDS)
    call = Call(
        terms, solver, t0, t1, dt0, y0, args, saveat, stepsize_controller, adjoint, event,
        max_steps, throw, progress_meter, solver_state, controller_state, made_jump,
        discrete_terminating_event,
    )  # fmt: skip
    obstacle = call.obstacle()
    if obstacle is None:
        try:
            plan, given = pose(call, backend)
        except Unsupported as error:
            obstacle = str(error)
        else:
            return solve(call, plan, given)
    if backend != "auto":
        raise ValueError(f"backend = {backend!r} cannot serve, as {obstacle}; use 'auto'")
    warn_once(f"Diffrax itself solves this, and locates no switches, as {obstacle}.")
    return call.by_diffrax()
