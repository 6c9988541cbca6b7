"""An initial-value problem, as the integrator sees it."""

from collections.abc import Mapping
from functools import reduce
from operator import or_
from typing import NamedTuple

import equinox as eqx
import numpy as np

from ..core.arithmetic import Flag, Real, Vector, maximum, minimum
from ..core.pytrees import PyTree
from ..frontend.fields import Margin
from .controllers import Controller
from .signals import Signal
from .step_control import Tolerance

Inputs = Mapping[str, Real]  # a number for each signal, by its name


class State(NamedTuple):
    """The unknowns at one time, and the frame in which they are measured.

    A frame is any pytree of numbers without derivatives, such as the units of the unknowns. It is
    fixed during a step, and the problem may renew it between steps.
    """

    y: Vector
    frame: PyTree = ()


class Problem(eqx.Module):
    """The equations dy/dt = f(y, s(t)) of one member, where s are signals: known functions of time.

    A subclass holds the parameters as further fields, and defines `initial` and `slopes`. The
    integration begins at the time zero.

    Attributes:
        signals: the functions of time, by name. The integrator locates their switches, and never
            steps over a bump.
        start: the time on the signals' clock at which the integration begins, or None for zero.
        tolerance: the error that a step may make.
    """

    signals: dict[str, Signal]
    start: Real | None
    tolerance: Tolerance

    @property
    def controller(self) -> Controller:
        """The rule that chooses the steps."""
        return Controller()

    @property
    def last_change(self) -> Real | None:
        """The time of the run after which all signals are constant, or None if one may never be."""
        times = [signal.last_change for signal in self.signals.values()]
        if any(time is None for time in times):
            return None
        last = reduce(maximum, times, -np.inf)
        return last if self.start is None else last - self.start

    def initial(self) -> State:
        """Return the initial state. If an unknown is NaN, the member is not integrated."""
        raise NotImplementedError

    def slopes(self, state: State, inputs: Inputs, duration: Real) -> Vector:
        """Return `duration` times dy/dt, where the signals have the values `inputs`."""
        raise NotImplementedError

    def first_step(self) -> Real:
        """Return the length of the first step to try, which may be infinite."""
        return np.inf

    def frame_for(self, state: State, sizes: Inputs, duration: Real) -> PyTree:
        """Choose the frame of a step. No argument has derivatives.

        Args:
            state: The state at the start of the step, in the frame of the step before.
            sizes: The larger magnitude of each signal at the two ends of the step.
            duration: The length of the step.
        """
        return state.frame

    def entered(self, y: Vector, frame: PyTree) -> Vector:
        """Convert the unknowns to a frame that `frame_for` chose for them."""
        return y

    def tolerances(
        self, before: State, after: Vector, noises: Inputs, duration: Real
    ) -> list[Tolerance]:
        """Return the tolerance of each unknown in a step. No argument has derivatives.

        Args:
            before: The state at the start of the step.
            after: The unknowns at its end, in the same frame.
            noises: The rounding error of each nonlinear signal. No step is short enough to resolve
                it, so the tolerances should allow for its effect.
            duration: The length of the step.
        """
        return [self.tolerance] * len(after)

    def cells(self, y: Vector, inputs: Inputs) -> Vector:
        """Return the cell of each switch that depends on the state, for `SwitchingIntegrator`."""
        return []

    def margins(self, state: State, inputs: Inputs) -> list[Margin]:
        """Return where those switches lie within the cells that the state's frame holds."""
        return []

    def observe(self, state: State) -> dict[str, Real]:
        """Return the quantities that are recorded at an output time."""
        return {str(k): x for k, x in enumerate(state.y)}

    def is_suspect(self, state: State, inputs: Inputs) -> Flag:
        """Return whether the equations have left the range in which they can be trusted."""
        return np.False_

    @property
    def may_rest(self) -> bool:
        """Whether constant signals may bring it to rest. If so, it defines the next methods."""
        return False

    def shape(self, state: State) -> Vector:
        """Return numbers of order one, in no frame, that determine all but the counters."""
        raise NotImplementedError

    def counters(self, state: State) -> Vector:
        """Return the unknowns that go on growing at rest, each at a constant rate."""
        raise NotImplementedError

    def with_counters(self, state: State, counters: Vector) -> State:
        """Return the state with these values of those unknowns."""
        raise NotImplementedError

    def slowest_rate(self, state: State, inputs: Inputs) -> Real:
        """Return a lower bound on the rates of decay, supposing that this state is stationary."""
        raise NotImplementedError


class Joint(Problem):
    """Several problems of one size under the same signals, which take their steps together."""

    parts: tuple[Problem, ...]

    @classmethod
    def of(cls, *parts: Problem) -> "Joint":
        """Join these problems. The signals and the tolerance are those of the first."""
        return cls(parts[0].signals, parts[0].start, parts[0].tolerance, parts)

    def split(self, state: State) -> list[tuple[Problem, State]]:
        """Return each part with its own state."""
        count = len(state.y) // len(self.parts)
        return [
            (part, State(state.y[k * count : (k + 1) * count], state.frame[k]))
            for k, part in enumerate(self.parts)
        ]

    def initial(self) -> State:
        states = [part.initial() for part in self.parts]
        return State([x for state in states for x in state.y], [state.frame for state in states])

    def slopes(self, state: State, inputs: Inputs, duration: Real) -> Vector:
        return [x for part, own in self.split(state) for x in part.slopes(own, inputs, duration)]

    def first_step(self) -> Real:
        return reduce(minimum, (part.first_step() for part in self.parts))

    def frame_for(self, state: State, sizes: Inputs, duration: Real) -> PyTree:
        return [part.frame_for(own, sizes, duration) for part, own in self.split(state)]

    def entered(self, y: Vector, frame: PyTree) -> Vector:
        return [x for part, own in self.split(State(y, frame)) for x in part.entered(*own)]

    def tolerances(
        self, before: State, after: Vector, noises: Inputs, duration: Real
    ) -> list[Tolerance]:
        ends = zip(self.split(before), self.split(before._replace(y=after)), strict=True)
        return [
            tolerance
            for (part, first), (_, last) in ends
            for tolerance in part.tolerances(first, last.y, noises, duration)
        ]

    def is_suspect(self, state: State, inputs: Inputs) -> Flag:
        return reduce(or_, (part.is_suspect(own, inputs) for part, own in self.split(state)))
