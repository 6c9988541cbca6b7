"""What is asked of a search for events, and how its curves follow from the outputs of its runs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from ...backends.kernel import Results
from ...core.arithmetic import Flag, Real, Vector, epsilon, maximum, or_nan, where
from ...core.checks import Range, within
from ...core.status import Status, first_that_applies
from ...model.derived import DERIVED, depends_on_temperature, output_named
from ...model.names import OUTPUTS
from ...ode.arcs import Sweep, Tail, Watcher
from ...ode.events import Found
from ...solvers.futures import Future
from ...solvers.members import Members, Snapshot, outputs_of
from ...solvers.stepped.equations import Equations
from .targets import Target, stationary_targets

WATCHABLE = (*OUTPUTS, *DERIVED)


class Watch(NamedTuple):
    """The numbers of one member's search.

    Attributes:
        targets: the value against which each output is measured; None for the stationary one.
        tolerances: the half-width of each output's band.
        horizon: how long after `start` an event may occur.
        start: the time at which the runs begin.
    """

    targets: list[Real | None]
    tolerances: Vector
    horizon: Real
    start: Real


class OutputWatcher(Watcher):
    """A watcher of one output: its distance from a target, or its difference between two runs."""

    tolerance: Real


def is_hidden(is_faint: Flag, sweep: Sweep, side: Real, is_found: Flag, final_side: Real) -> Flag:
    """Return whether float32 may hide or blur a change of sign that float64 would resolve.

    Args:
        is_faint: Whether the watcher has seen anything that is too near the noise.
        sweep: The search at its end.
        side: The first sign of the curve that was sure.
        is_found: Whether it has found an event.
        final_side: The sign with which the curve finally decays, or 0 if that is not known.
    """
    has_faded = (abs(sweep.point.curve) <= sweep.point.noise) & (side * final_side <= 0)
    return np.bool_(epsilon() > 1e-10) & (is_faint | (has_faded & ~is_found))


@dataclass(frozen=True)
class Question:
    """The part of a search that decides what is compiled.

    Attributes:
        equations: the model.
        kind: the class that recognises the event.
        outputs: the names of those that are watched.
        is_listed: whether the results are lists, with an entry for each output.
    """

    equations: Equations
    kind: type[OutputWatcher]
    outputs: tuple[str, ...]
    is_listed: bool

    def targets(self, member: Members, rates: Mapping[str, Real], watch: Watch) -> list[Target]:
        """Return the target of each output, for a drive whose final rates are these."""
        if all(x is not None for x in watch.targets):
            return list(map(Target, watch.targets))
        limits = stationary_targets(self.equations, member.gas, rates, self.outputs)
        pairs = zip(watch.targets, limits, strict=True)
        return [limit if x is None else Target(x) for x, limit in pairs]

    def watchers(self, watch: Watch) -> list[OutputWatcher]:
        """Return the watcher of each output."""
        return [self.kind(watch.horizon, tolerance) for tolerance in watch.tolerances]

    def values(self, member: Members, now: Snapshot) -> Vector:
        """Return the watched outputs of one run."""
        outputs = outputs_of(member, now)
        return [output_named(name, outputs, self.equations.dimensions) for name in self.outputs]

    def sizes(self, runs: Sequence[Vector]) -> Vector:
        """Return the size against which each output's error is measured, given its values."""
        sizes = []
        for name, *values in zip(self.outputs, *runs, strict=True):
            # Temperatures and θ have no natural scale.
            unit = 0.0 if depends_on_temperature(name) or name == "theta" else 1.0
            sizes.append(reduce(maximum, map(abs, values)) + unit)
        return sizes

    def results(
        self, watch: Watch, is_valid: Flag, targets: Sequence[Target], found: Sequence[Found]
    ) -> Results:
        """Assemble the results of one member."""
        times, heights, statuses = [], [], []
        for target, event in zip(targets, found, strict=True):
            is_known = is_valid & (target.status == Status.SUCCESS) & event.has_event
            times.append(or_nan(is_known, watch.start + event.time))
            heights.append(or_nan(is_known, event.height))
            status = first_that_applies(
                (~is_valid, Status.INVALID),
                (np.True_ & (target.status != Status.SUCCESS), target.status),
                (event.status != Status.SUCCESS, event.status),
                (target.is_uncertain, Status.UNCERTAIN),
            )
            statuses.append(status)
        if not self.is_listed:
            return {"time": times[0], "height": heights[0], "status": statuses[0]}
        return {"time": times, "height": heights, "statuses": statuses, "status": statuses[0]}


def is_valid_watch(watch: Watch, may_be_endless: bool) -> Flag:
    """Return whether the numbers of a search are in range."""
    horizon = (
        where(watch.horizon == np.inf, 1.0, watch.horizon) if may_be_endless else watch.horizon
    )
    ranges = [Range("", x, 0, open_below=True) for x in (horizon, *watch.tolerances)]
    return within([*ranges, *(Range("", x) for x in watch.targets if x is not None)])


def curves_of(runs: Sequence[Vector], targets: Vector) -> Vector:
    """Return each output of the first run, less its target or its value in a second run."""
    references = runs[1] if len(runs) > 1 else targets
    return [x - reference for x, reference in zip(runs[0], references, strict=True)]


def tails_of(runs: Sequence[Sequence[Future]], targets: Vector) -> list[Tail]:
    """Return bounds on those curves, given bounds on the outputs of each run."""
    references = runs[1] if len(runs) > 1 else [Future(x, x, np.True_) for x in targets]
    return [
        Tail(x.low - other.high, x.high - other.low, x.is_at_rest & other.is_at_rest)
        for x, other in zip(runs[0], references, strict=True)
    ]
