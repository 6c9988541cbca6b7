"""The arguments of `diffeqsolve`, and which of them the kernel can honour."""

from typing import Any, NamedTuple

import diffrax
import jax
import numpy as np
import optimistix

from ...core.checks import Values
from ...core.pytrees import PyTree
from ..runge_kutta import Stepper

# These differentiate the steps that were taken, as the kernel does. Their options only trade
# memory for time.
_OF_THE_STEPS = diffrax.RecursiveCheckpointAdjoint, diffrax.DirectAdjoint, diffrax.ForwardMode


class Call(NamedTuple):
    """The arguments of one call, under Diffrax's names."""

    terms: PyTree
    solver: Any
    t0: Values
    t1: Values
    dt0: Values | None
    y0: PyTree
    args: PyTree
    saveat: diffrax.SaveAt
    stepsize_controller: Any
    adjoint: Any
    event: diffrax.Event | None
    max_steps: int | None
    throw: bool
    progress_meter: Any
    solver_state: PyTree
    controller_state: PyTree
    made_jump: Any
    discrete_terminating_event: Any

    @property
    def saves(self) -> list[diffrax.SubSaveAt]:
        """What is to be saved."""
        return jax.tree.leaves(self.saveat.subs, lambda x: isinstance(x, diffrax.SubSaveAt))

    @property
    def ts(self) -> Values | None:
        """The times at which to save, if any."""
        return next((x.ts for x in self.saves if x.ts is not None), None)

    def obstacle(self) -> str | None:
        """Name the first argument that only Diffrax itself can honour, if there is one."""
        stepper, controller, saveat = Stepper(self.solver, 1), self.stepsize_controller, self.saveat
        is_pid = type(controller) is diffrax.PIDController
        leaves = jax.tree.leaves(self.y0)
        states = self.solver_state, self.controller_state, self.made_jump
        obstacles = {
            f"the term {type(self.terms).__name__}": not _is_ordinary(self.terms),
            f"the solver {type(self.solver).__name__}": not stepper.is_explicit,
            f"the controller {type(controller).__name__}": not is_pid
            and type(controller) is not diffrax.ConstantStepSize,
            "a PIDController with this norm": is_pid
            and controller.norm not in (optimistix.rms_norm, optimistix.max_norm),
            "a tolerance that is an array": is_pid
            and bool(np.ndim(controller.rtol) or np.ndim(controller.atol)),
            f"the adjoint {type(self.adjoint).__name__}": type(self.adjoint) not in _OF_THE_STEPS,
            "SaveAt(dense=True)": saveat.dense,
            "SaveAt(steps=...)": any(x.steps for x in self.saves),
            "several arrays of saved times": len({id(x.ts) for x in self.saves if x.ts is not None})
            > 1,
            "saving the solver's state": saveat.solver_state
            or saveat.controller_state
            or saveat.made_jump,
            "resuming a solver's state": any(x is not None for x in states),
            "a progress meter": type(self.progress_meter) is not diffrax.NoProgressMeter,
            "discrete_terminating_event": self.discrete_terminating_event is not None,
            "a complex state": any(map(np.iscomplexobj, leaves)),
            "an empty state": not sum(map(np.size, leaves)),
        }
        return next((f"{name} does not compile" for name, x in obstacles.items() if x), None)

    def by_diffrax(self) -> diffrax.Solution:
        """Pass the call on to Diffrax."""
        return diffrax.diffeqsolve(**self._asdict())


def _is_ordinary(term: PyTree) -> bool:
    """Return whether a term is an `ODETerm`, or a sum of them."""
    if type(term) is diffrax.MultiTerm:
        return all(map(_is_ordinary, term.terms))
    return type(term) is diffrax.ODETerm
