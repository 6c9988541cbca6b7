"""Any heating and forces in one form, which can be evaluated for any block of members."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ...core.arithmetic import (
    Real,
    epsilon,
    maximum,
    or_nan,
    stop_gradient,
    take,
    where,
    with_value,
)
from ...core.checks import Range, Values
from ...core.polynomial import total
from .forces import FORCES
from .functions import TimeFunction, prepare
from .protocols import Rate, Schedule

Closed = dict[str, list[Values]]  # for each rate, the arrays that its function uses


class Control(eqx.Module):
    """One rate: a schedule, or a function of time with the numbers that each member has of it."""

    schedule: Schedule | None
    numbers: tuple[Values, ...] = ()
    function: TimeFunction | None = eqx.field(static=True, default=None)
    start: Values | None = None  # what its own clock shows when the run's shows zero

    def own_time(self, time: Real) -> Real:
        """A time of the run, on its own clock."""
        return time if self.start is None else time + self.start

    def rate_at(self, name: str, time: Real, arrays: Sequence[Any]) -> Real:
        """The rate that the function gives at a time of the run; NaN if that is not allowed."""
        assert self.function is not None
        # Rounding must not carry a step past its end, where a ramp may have turned negative.
        time = self.own_time(time * (1 - 4 * epsilon()))
        return self.allowed(name, self.function(time, self.numbers, arrays))

    @staticmethod
    def allowed(name: str, rate: Real) -> Real:
        """A function's value, or NaN if it is below its range by more than rounding explains."""
        if (least := least_rate(name)) == -np.inf:
            return rate
        value = stop_gradient(rate)
        return with_value(rate, or_nan(value >= least - 8 * epsilon(), maximum(value, least)))

    @property
    def has_jumps(self) -> bool:
        """Whether the rate is a schedule with more than one value."""
        return self.schedule is not None and len(self.schedule.times) > 0

    @property
    def jumps(self) -> list[Real]:
        """The times of the run at which a schedule jumps. Some may lie before its start."""
        times = self.schedule.times if self.schedule else ()
        return [time if self.start is None else time - self.start for time in times]

    @property
    def final_rate(self) -> Real:
        """The rate of a schedule after its last jump."""
        assert self.schedule is not None
        return self.schedule.rates[-1]

    def rate_of(self, piece: Real) -> Real:
        """The rate of a schedule after so many jumps."""
        assert self.schedule is not None
        return _pick(self.schedule.rates, piece)

    def end_of(self, piece: Real) -> Real:
        """The time of the jump that follows so many; infinite if there is none."""
        assert self.schedule is not None
        time = where(piece < len(self.schedule.times), _pick(self.schedule.times, piece), np.inf)
        return time if self.start is None else time - self.start


class Drive(eqx.Module):
    """The rates that act, by name. Every leaf holds one value for each member."""

    controls: dict[str, Control]

    @classmethod
    def of(
        cls, rates: Mapping[str, Rate], start: Values | None = None
    ) -> tuple["Drive | None", Closed]:
        """The drive, if there is any, and the values that all its members share."""
        parts = {name: _control(rates[name]) for name in sorted(rates)}
        controls = {name: replace(control, start=start) for name, (control, _) in parts.items()}
        return cls(controls) if parts else None, {name: x for name, (_, x) in parts.items()}

    @property
    def is_heated(self) -> bool:
        """Whether there is white noise, which then has both its rates."""
        return "heat_trans" in self.controls

    @property
    def forces(self) -> tuple[str, ...]:
        """The names of the forces."""
        return tuple(name for name in FORCES if name in self.controls)

    @property
    def final_rates(self) -> dict[str, Real]:
        """The rates after the last jump, if none is a function."""
        return {name: control.final_rate for name, control in self.controls.items()}

    def domain(self) -> Iterator[Range]:
        """The ranges of the scheduled rates and times."""
        for name, control in self.controls.items():
            if control.schedule is not None:
                yield from control.schedule.domain(name, least_rate(name))

    @property
    def jumps(self) -> list[jax.Array]:
        """The times at which any rate may jump, in no order."""
        return [time for control in self.controls.values() for time in control.jumps]

    def rates(self, closed: Closed, time: jax.Array, epoch: jax.Array) -> dict[str, jax.Array]:
        """The rates at `time`, during a stretch without jumps that began at `epoch`."""
        return {
            name: x.rate_of(total((epoch >= jump).astype(int) for jump in x.jumps))
            if x.function is None
            else x.rate_at(name, time, closed[name])
            for name, x in self.controls.items()
        }


def least_rate(name: str) -> float:
    """The lowest value that the rate of this name may have."""
    return FORCES[name].least if name in FORCES else 0.0  # noise cannot cool


def _pick(choices: Sequence[Real], place: Real) -> Real:
    if isinstance(choices, jax.Array):
        return take(choices, place)
    chosen = choices[0]
    for k, choice in enumerate(choices[1:], 1):
        chosen = where(place == k, choice, chosen)
    return chosen


def _control(rate: Rate) -> tuple[Control, list[Values]]:
    if isinstance(rate, Schedule):
        return Control(rate), []
    if not callable(rate):
        return Control(Schedule([], [rate])), []
    function, numbers, arrays = prepare(rate)
    return Control(None, tuple(numbers), function), arrays
