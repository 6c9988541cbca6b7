"""The rules by which the length of each step is chosen, and a step is accepted or rejected."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import numpy as np

from ..core.arithmetic import (
    Flag,
    Real,
    ceil,
    clip,
    epsilon,
    exp,
    floor,
    is_finite,
    log,
    maximum,
    minimum,
    sqrt,
    where,
)
from ..core.polynomial import total
from ..core.pytrees import PyTree
from .step_control import MOST_GROWTH, growth_after, worst

STRETCH = 1.1  # by which a step may exceed the proposed one, to reach the end of a segment
_END_ROUNDINGS = 100  # within which of a segment's end Diffrax stretches a step to it


class Tried(NamedTuple):
    """A step that has been tried.

    Attributes:
        excess: its error over the tolerance.
        duration: its length.
        proposed: the length that was proposed for it.
        is_last: whether it ends its segment, and so may have been cut short.
        error_order: the power of the length to which the error is proportional.
    """

    excess: Real
    duration: Real
    proposed: Real
    is_last: Flag
    error_order: float


class Ruling(NamedTuple):
    """The decision on a step.

    Attributes:
        is_accepted: whether it stands.
        step: the length to try next.
        memory: the controller's own state.
        is_too_short: whether the run must end, as that length is below the least allowed.
    """

    is_accepted: Flag
    step: Real
    memory: PyTree = ()
    is_too_short: Flag = np.False_


class Controller(eqx.Module):
    """The default rule: equal steps within a segment, judged by the worst of their errors."""

    is_adaptive = True

    def begin(self, step: Real) -> tuple[Real, PyTree]:
        """Return the first length to try, given the problem's proposal, and the first memory."""
        return step, ()

    def width(self, step: Real, time: Real, rest: Real, span: Real) -> Real:
        """Return the fraction of a segment that the next step covers.

        Args:
            step: The proposed length.
            time: The time at which the step begins.
            rest: The fraction of the segment that remains.
            span: The length of the segment.
        """
        # Equal steps waste nothing on a sliver at the end.
        return rest / maximum(ceil(rest * span / step - (STRETCH - 1)), 1.0)

    def norm(self, ratios: Sequence[Real]) -> Real:
        """Combine the ratios of errors to their tolerances. One that is NaN gives infinity."""
        return worst(ratios)

    def judge(self, tried: Tried, memory: PyTree) -> Ruling:
        """Decide on a step."""
        is_accepted = tried.excess <= 1
        growth = growth_after(tried.excess, tried.error_order)
        # A step that was cut short, and was far within the tolerance, says nothing against the
        # length that was proposed for it. Nor does a sliver, whose error is only rounding.
        is_sliver = is_accepted & (tried.duration * MOST_GROWTH**2 <= tried.proposed)
        was_cut = tried.is_last & ((growth >= MOST_GROWTH) | is_sliver)
        step = tried.duration * growth
        return Ruling(is_accepted, where(was_cut, maximum(step, tried.proposed), step))


def _up_to_end(length: Real, rest: Real, span: Real) -> Real:
    """Return the fraction of a segment that a step of this length covers, at most the `rest`."""
    return where(length < (rest - _END_ROUNDINGS * epsilon()) * span, length * (1 / span), rest)


class Grid(Controller):
    """Diffrax's constant steps: the first as it was given, and the others at even spacing.

    Attributes:
        first: the length of the first step.
        horizon: the length of the run.
    """

    first: Real
    horizon: Real
    is_adaptive = False

    def width(self, step: Real, time: Real, rest: Real, span: Real) -> Real:
        spacing = self.horizon / maximum(ceil(self.horizon / self.first * (1 - epsilon())), 1.0)
        later = time * (1 + 8 * epsilon())  # past the point that the last step ended on
        target = where(later < self.first, self.first, (floor(later / spacing) + 1) * spacing)
        return _up_to_end(target - time, rest, span)

    def judge(self, tried: Tried, memory: PyTree) -> Ruling:
        return Ruling(np.True_, self.first)


class _History(NamedTuple):
    """The logarithms of the last two accepted errors, and whether the step is at its least."""

    last: Real = 0.0
    before_last: Real = 0.0
    is_least: Flag = np.False_


class PID(Controller):
    """Diffrax's `PIDController`, whose documentation explains the fields of the same names.

    Attributes:
        gains: its proportional, integral and derivative coefficients. None stands for zero.
        takes_mean: whether the norm is the root mean square, and not the maximum.
    """

    gains: tuple[Real | None, Real, Real | None]
    dtmin: Real | None
    dtmax: Real | None
    factormin: Real
    factormax: Real
    safety: Real
    error_order: Real | None
    force_dtmin: bool = eqx.field(static=True)
    takes_mean: bool = eqx.field(static=True)

    def _limited(self, step: Real) -> Real:
        step = step if self.dtmax is None else minimum(step, self.dtmax)
        return step if self.dtmin is None else maximum(step, self.dtmin)

    def begin(self, step: Real) -> tuple[Real, _History]:
        return self._limited(step), _History()

    def width(self, step: Real, time: Real, rest: Real, span: Real) -> Real:
        return _up_to_end(step, rest, span)

    def norm(self, ratios: Sequence[Real]) -> Real:
        if not (self.takes_mean and ratios):
            return worst(ratios)
        mean = total(x * x for x in ratios) / len(ratios)
        return where(is_finite(mean), sqrt(mean), math.inf)

    def judge(self, tried: Tried, memory: _History) -> Ruling:
        is_accepted = (tried.excess < 1) | memory.is_least
        order = tried.error_order if self.error_order is None else self.error_order
        proportional, integral, derivative = (0.0 if x is None else x for x in self.gains)
        error = log(tried.excess)
        exponent = (
            (proportional + 2 * derivative) / order * memory.last
            - (proportional + integral + derivative) / order * error
            - derivative / order * memory.before_last
        )
        least = where(is_accepted, 1.0, self.factormin)
        most = where(is_accepted, self.factormax, self.safety)
        step = tried.duration * clip(self.safety * exp(exponent), least, most)
        # A step that a switch cut short says nothing against the length that was proposed for it.
        was_cut = tried.is_last & is_accepted
        step = where(was_cut, maximum(step, tried.proposed), step)

        remembers = is_accepted & ~was_cut
        memory = memory._replace(
            last=where(remembers, where(is_finite(error), error, 0.0), memory.last),
            before_last=where(remembers, memory.last, memory.before_last),
        )
        if self.dtmin is None:
            return Ruling(is_accepted, self._limited(step), memory)
        # The length of a step has the rounding of the time.
        is_least = (step <= self.dtmin) | (memory.is_least & (step <= tried.duration))
        is_too_short = np.bool_(not self.force_dtmin) & (step < self.dtmin)
        step = where(is_least, self.dtmin, self._limited(step))
        return Ruling(is_accepted, step, memory._replace(is_least=is_least), is_too_short)
