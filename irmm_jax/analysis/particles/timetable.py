"""The steps of a simulation under rates that depend on the time.

They follow the rates as the integrator does: each ends at the next switch, and is short enough
that no bump can hide within it. The searches for both are traced kernels, which XLA evaluates
inside the simulation's own loop.
"""

from dataclasses import dataclass
from functools import reduce
from operator import or_
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...backends.kernel import Kernel, Results, Shared, Work
from ...backends.tracing.loops import fold, repeat
from ...backends.xla.passes import solve_block
from ...core.arithmetic import Flag, Real, epsilon, is_finite, maximum, minimum, or_nan, where
from ...core.polynomial import total
from ...core.pytrees import PyTree, Tree
from ...core.status import Status
from ...frontend.structure import Degree
from ...model.names import HEAT
from ...ode.forcing import Forcing, Outlook, Segment
from ...ode.poles import NEGLIGIBLE
from ...solvers.drive import Drive, SharedArrays

_MOST_SWITCHES = 2.0**22  # of a run, so that one that switches without end is given up
# A rate is integrated over this many parts of a step, each by Gauss's rule with three nodes. A part
# is then no wider than the narrowest bump that the enclosures leave in a step.
_PARTS = 8
_NODES = -(0.6**0.5), 0.0, 0.6**0.5
_WEIGHTS = tuple(x / (18 * _PARTS) for x in (5, 8, 5))
# How near the midpoint rule must come to an integral. Gauss's rule is then far nearer.
_CRUDE_RTOL, _CRUDE_ATOL = 0.02, 1e-6
_SHRINKING = 4.0  # of a step that fails that test; a power of two, which does not round
# A step must be this many roundings of the clock, or the rounding would bias it.
_FEWEST_ROUNDINGS = 20


class Place(NamedTuple):
    """A replica's place in time. All its fields are floats.

    Attributes:
        segment: the interval without switches that it is in, with 0 or 1 for each flag.
        switches: the work of finding the switches so far.
    """

    segment: Segment
    switches: Real

    @classmethod
    def of(cls, segment: Segment, switches: Real) -> "Place":
        """Return the place in a segment whose flags are Boolean."""
        is_ending = {name: where(x, 1.0, 0.0) for name, x in segment.is_ending.items()}
        return cls(segment._replace(is_ending=is_ending), switches)

    @property
    def flagged_segment(self) -> Segment:
        """The segment, with its flags Boolean again."""
        is_ending = {name: x > 0 for name, x in self.segment.is_ending.items()}
        return self.segment._replace(is_ending=is_ending)


class Pace(NamedTuple):
    """What limits the length of a step, apart from the shape of the rates.

    Attributes:
        collisions: the collisions of a grain in a full step.
        frequency: the collisions of a grain in unit time.
        temperature: T_t.
    """

    collisions: Real
    frequency: Real
    temperature: Real

    def longest(self, rates: dict[str, Real], follows_heating: bool) -> Real:
        """Return the longest step in which ν_M hardly changes, under rates of these sizes."""
        fastest = self.frequency
        for name, rate in rates.items():
            if name not in HEAT:
                fastest = maximum(fastest, abs(rate))
            elif name == "heat_trans" and follows_heating:
                fastest = maximum(fastest, rate / self.temperature)
        return self.collisions / fastest


class Step(NamedTuple):
    """One step in time.

    Attributes:
        fraction: the fraction of the segment at which it ends, or NaN if the run has failed.
        duration: its length.
        integrals: the integral of each rate over it.
        peaks: the largest magnitude of each function so far.
    """

    fraction: Real
    duration: Real
    integrals: dict[str, Real]
    peaks: dict[str, Real]


class Timetable(NamedTuple):
    """The rates of one replica, as the simulation steps through them.

    Attributes:
        drive: the rates, without their shared arrays.
        arrays: those arrays.
        horizon: the last output time.
    """

    drive: Drive | None
    arrays: SharedArrays
    horizon: jax.Array

    @property
    def varies(self) -> bool:
        """Whether any rate depends on the time."""
        return self.drive is not None and self.drive.varies

    def forcing(self, arrays: SharedArrays) -> Forcing:
        """Return the integrator's view of the rates, reading these arrays."""
        if self.drive is None:
            return Forcing({}, None, self.horizon, order=0)
        return Forcing(self.drive.reading(arrays).signals, self.drive.start, self.horizon, order=0)

    def before_start(self) -> tuple[Place, dict[str, jax.Array]]:
        """Return the place from which `next_place` finds the first, and the first peaks."""
        forcing = self.forcing(self.arrays)
        first = Place(forcing.before_start(), 0.0), dict.fromkeys(forcing.formulas, 0.0)
        return jax.tree.map(lambda x: jnp.asarray(x, self.horizon.dtype), first)

    def next_place(self, place: Place, goal: jax.Array) -> Place:
        """Return the segment after this one, which ends at a switch, or else at the `goal`."""
        if not self.varies:
            return Place(place.segment._replace(start=place.segment.end, end=goal), place.switches)
        return self._solve(_NextPlace(), place, goal)

    def step(
        self,
        place: Place,
        fraction: jax.Array,
        peaks: dict[str, jax.Array],
        pace: Pace,
        follows_heating: bool,
    ) -> Step:
        """Plan the step that begins at a fraction of a segment.

        `follows_heating` says whether the collision frequency depends on the temperature.
        """
        if self.varies:
            return self._solve(_NextStep(follows_heating), place, fraction, peaks, pace)
        rates = self.drive.final_rates if self.drive else {}
        span = place.segment.span
        after = _end_of_step(fraction, pace.longest(rates, follows_heating) / span)
        duration = (after - fraction) * span
        return Step(after, duration, {name: x * duration for name, x in rates.items()}, peaks)

    def _solve(self, kernel: Kernel, *inputs: PyTree) -> PyTree:
        """Evaluate a kernel for this one replica. Its member is the timetable and the inputs."""
        member = self._replace(arrays={}), *inputs
        member = jax.tree.map(lambda x: jnp.asarray(x, self.horizon.dtype)[None], member)
        # As for a GPU, XLA need not be told what to keep in memory: all the values are scalars.
        (results,), _ = solve_block(Work(kernel), "gpu", member, Shared(values=self.arrays))
        return jax.tree.map(lambda x: x[0], results["value"])


def _result(value: Tree) -> Results:
    """Return the results of a kernel that has one value, and cannot fail."""
    return {"value": value, "status": float(Status.SUCCESS)}


def _end_of_step(fraction: Real, width: Real) -> Real:
    """Return where a step of this width ends, or NaN if the clock is too coarse for it."""
    return or_nan(width > _FEWEST_ROUNDINGS * epsilon() * fraction, minimum(fraction + width, 1.0))


@dataclass(frozen=True)
class _NextPlace(Kernel):
    """The kernel of `Timetable.next_place`."""

    may_call_jax = True

    def __call__(self, shared: Shared, member: PyTree) -> Results:
        timetable, place, goal = member
        forcing = timetable.forcing(shared.values)
        last = place.flagged_segment
        pieces, work = forcing.pieces_after(last)
        segment = forcing.segment_after(last, pieces, lambda _: goal)
        switches = place.switches + work
        end = or_nan(switches <= _MOST_SWITCHES, segment.end)
        return _result(Place.of(segment._replace(end=end), switches))


@dataclass(frozen=True)
class _NextStep(Kernel):
    """The kernel of `Timetable.step`."""

    follows_heating: bool
    may_call_jax = True

    def __call__(self, shared: Shared, member: PyTree) -> Results:
        timetable, (segment, _), fraction, peaks, pace = member
        forcing = timetable.forcing(shared.values)

        def longest(rates: dict[str, Real]) -> Real:
            return pace.longest(rates, self.follows_heating) / segment.span

        wanted = _end_of_step(fraction, longest({})) - fraction
        outlook = forcing.outlook(segment, fraction, wanted, peaks, may_shorten=True)
        paced = _end_of_step(fraction, longest(outlook.sizes)) - fraction
        widest = outlook._replace(width=where(outlook.width < paced, outlook.width, paced))
        scales = {name: pace.temperature if name in HEAT else 1.0 for name in forcing.signals}
        width, means, _ = _averaged(forcing, segment, fraction, widest, scales)
        # Where no step resolves a rate, the clock must still move.
        after = where(
            width < 1 - fraction, fraction + maximum(width, 2 * epsilon() * fraction), 1.0
        )
        duration = (after - fraction) * segment.span

        # A pole, or a rate that is out of its range or is NaN, ends the run.
        rounding = forcing.resolution(segment.start + after * segment.span)
        is_resolved = (outlook.coarseness <= 1) & (duration > rounding)
        is_sound: Flag = (wanted >= 0) & (width >= 0)
        is_sound &= ~forcing.meets_pole(segment, fraction == 0, after >= 1)
        for name, formula in forcing.formulas.items():
            is_sound &= is_finite(means[name])
            if formula.degree == Degree.GENERAL:  # what is unresolved must hardly change the gas
                is_sound &= is_resolved | (
                    abs(means[name]) * duration <= epsilon() ** NEGLIGIBLE * scales[name]
                )
        integrals = {name: mean * duration for name, mean in means.items()}
        peaks = {name: maximum(x, outlook.sizes[name]) for name, x in peaks.items()}
        return _result(Step(or_nan(is_sound, after), duration, integrals, peaks))


class _Average(NamedTuple):
    """The mean of each rate over a step, and whether the step is too long for those to hold."""

    width: Real
    means: dict[str, Real]
    is_rough: Flag


def _averaged(
    forcing: Forcing, segment: Segment, fraction: Real, widest: Outlook, scales: dict[str, Real]
) -> _Average:
    """Average the rates over a step, which is shortened beside a singularity.

    Args:
        forcing: The rates.
        segment: The segment of the step.
        fraction: The fraction of that segment at which the step begins.
        widest: The outlook of the longest step that is allowed.
        scales: For each rate, the size against which its integral is judged.
    """
    zeros = dict.fromkeys(forcing.signals, 0.0)
    rounding = forcing.resolution(segment.start + fraction * segment.span)

    def rates(offset: Real) -> dict[str, Real]:
        return forcing.allowed_values(segment, fraction + offset, widest.slacks)

    def over_shorter(last: _Average) -> _Average:
        width = last.width / _SHRINKING

        def add_part(k: Real, sums: tuple[dict, dict]) -> tuple[dict, dict]:
            """Add a part's share of the means by Gauss's rule, and by the midpoint rule."""
            samples = [rates(width * (k + (1 + node) / 2) / _PARTS) for node in _NODES]
            by_gauss = {
                name: x + total(w * y[name] for w, y in zip(_WEIGHTS, samples, strict=True))
                for name, x in sums[0].items()
            }
            return by_gauss, {name: x + samples[1][name] / _PARTS for name, x in sums[1].items()}

        means, crude = fold(_PARTS, add_part, (zeros, zeros))
        duration = width * segment.span
        is_rough = reduce(
            or_,
            (
                abs(x - crude[name]) > _CRUDE_RTOL * abs(x) + _CRUDE_ATOL * scales[name] / duration
                for name, x in means.items()
            ),
        )
        return _Average(width, means, is_rough & (duration > rounding))

    formulas = forcing.formulas.values()
    is_affine = all(x.degree < Degree.GENERAL for x in formulas)
    if is_affine or any(x.function.opaque for x in formulas):  # a callback is slow to call
        return _Average(widest.width, rates(widest.width / 2), np.False_)
    too_long = _Average(_SHRINKING * widest.width, zeros, np.True_)
    return repeat(lambda x: x.is_rough, over_shorter, too_long)
