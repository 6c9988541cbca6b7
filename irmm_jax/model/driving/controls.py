"""A uniform representation of heating and forces, which kernels can evaluate."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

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

SharedArrays = dict[str, list[Values]]  # for each rate, the arrays that its function uses


class Control(eqx.Module):
    """One rate: a schedule, or a function of time with its per-member parameters."""

    schedule: Schedule | None
    numbers: tuple[Values, ...] = ()
    function: TimeFunction | None = eqx.field(static=True, default=None)
    start: Values | None = None  # the rate's local time when the run's time is zero

    def local_time(self, time: Real) -> Real:
        """Convert a time of the run to the rate's local time."""
        return time if self.start is None else time + self.start

    def rate_at(self, name: str, time: Real, arrays: Sequence[Values]) -> Real:
        """Evaluate the function at a time of the run. A value outside its range gives NaN."""
        assert self.function is not None
        # Rounding must not carry a step past its end, where a ramp may have turned negative.
        time = self.local_time(time * (1 - 4 * epsilon()))
        return self.allowed(name, self.function(time, self.numbers, arrays))

    @staticmethod
    def allowed(name: str, rate: Real) -> Real:
        """Clip rounding error from a function's value, or return NaN if it is out of range."""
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
        """Return the rate of a schedule after `piece` jumps."""
        assert self.schedule is not None
        return _pick(self.schedule.rates, piece)

    def end_of(self, piece: Real) -> Real:
        """Return the time of the next jump after `piece` jumps, or infinity if there is none."""
        assert self.schedule is not None
        time = where(piece < len(self.schedule.times), _pick(self.schedule.times, piece), np.inf)
        return time if self.start is None else time - self.start


class Drive(eqx.Module):
    """The active rates by name. Every leaf holds one value per member."""

    controls: dict[str, Control]

    @classmethod
    def of(
        cls, rates: Mapping[str, Rate], start: Values | None = None
    ) -> tuple["Drive | None", SharedArrays]:
        """Return the drive, or None without rates, and the arrays that all members share."""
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
        """Yield the valid ranges of the scheduled rates and times."""
        for name, control in self.controls.items():
            if control.schedule is not None:
                yield from control.schedule.domain(name, least_rate(name))

    @property
    def jumps(self) -> list[jax.Array]:
        """The times at which any rate may jump, in no order."""
        return [time for control in self.controls.values() for time in control.jumps]

    def rates(
        self, closed: SharedArrays, time: jax.Array, epoch: jax.Array
    ) -> dict[str, jax.Array]:
        """Return the rates at `time`, within an interval without jumps that began at `epoch`."""
        return {
            name: x.rate_of(total((epoch >= jump).astype(int) for jump in x.jumps))
            if x.function is None
            else x.rate_at(name, time, closed[name])
            for name, x in self.controls.items()
        }


def least_rate(name: str) -> float:
    """Return the lowest value that the rate of this name may have."""
    return FORCES[name].least if name in FORCES else 0.0  # noise cannot cool


def _pick(choices: Sequence[Real], index: Real) -> Real:
    """Select one of the choices by a traced index."""
    if isinstance(choices, jax.Array):
        return take(choices, index)
    chosen = choices[0]
    for k, choice in enumerate(choices[1:], 1):
        chosen = where(index == k, choice, chosen)
    return chosen


def _control(rate: Rate) -> tuple[Control, list[Values]]:
    """Convert a rate to a `Control` and the arrays that its function uses."""
    if isinstance(rate, Schedule):
        return Control(rate), []
    if not callable(rate):
        return Control(Schedule([], [rate])), []
    function, numbers, arrays = prepare(rate)
    return Control(None, tuple(numbers), function), arrays
