"""Heating and forces as the signals that drive the moment equations."""

from collections.abc import Iterator, Mapping
from functools import reduce
from operator import and_

import equinox as eqx
import numpy as np

from ..core.arithmetic import Real, epsilon, float_type, or_nan
from ..core.checks import Range, Values, is_traced
from ..core.messages import warn_of_xla
from ..core.pytrees import Tree
from ..frontend.functions import prepare
from ..frontend.hidden import guard_derivatives
from ..model.driving.forces import FORCES
from ..model.driving.protocols import FEEDBACK, Pieces, Rate, Schedule, domain_of_schedule
from ..model.names import OUTPUTS
from ..ode.signals import Constant, Formula, Row, Signal, Staircase

SharedArrays = dict[str, list[Values]]  # for each rate, the arrays that its signal reads


class Drive(eqx.Module):
    """The active rates of a run. Every leaf holds one value for each member.

    Attributes:
        signals: the rates by name, without their shared arrays.
        start: the time on their clock at which the run begins, or None for zero.
    """

    signals: dict[str, Signal]
    start: Values | None = None

    @classmethod
    def of(
        cls, rates: Mapping[str, Rate], start: Values | None = None
    ) -> tuple["Drive | None", SharedArrays]:
        """Return the drive, or None without rates, and the arrays that all members share."""
        signals, arrays = {}, {}
        for name in sorted(rates):
            signals[name], arrays[name] = signal_of(rates[name], least_rate(name))
        if not signals:
            return None, arrays
        is_constant = all(isinstance(x, Constant) for x in signals.values())
        return cls(signals, None if is_constant else start), arrays

    @property
    def is_heated(self) -> bool:
        """Whether there is white noise, which then has both its rates."""
        return "heat_trans" in self.signals

    @property
    def forces(self) -> tuple[str, ...]:
        """The names of the forces."""
        return tuple(name for name in FORCES if name in self.signals)

    @property
    def varies(self) -> bool:
        """Whether any rate depends on the time."""
        return not all(isinstance(x, Constant) for x in self.signals.values())

    @property
    def final_rates(self) -> dict[str, Real]:
        """The rates after the last jump. None may be a function, or lack its arrays."""
        return {name: signal.final_value for name, signal in self.signals.items()}

    def reading(self, arrays: SharedArrays) -> "Drive":
        """Return this drive with the arrays that `of` set aside."""
        signals = {name: x.reading(arrays[name]) for name, x in self.signals.items()}
        return Drive(signals, self.start)

    def domain(self) -> Iterator[Range]:
        """Yield the valid ranges of the constant and the scheduled rates."""
        for name, signal in self.signals.items():
            if isinstance(signal, Constant):
                yield Range(name, signal.level, signal.least)
            elif isinstance(signal, Staircase) and isinstance(signal.times, Row):
                yield Range(name, signal.times.length)  # which is NaN if an entry is invalid
            elif isinstance(signal, Staircase):
                yield from domain_of_schedule(signal.times, signal.levels, name, signal.least)

    def guard(self, inputs: Tree) -> Tree:
        """Warn of what a solver may miss in the rates, now and once `inputs` are differentiated."""
        functions = [x.function for x in self.signals.values() if isinstance(x, Formula)]
        for function in functions:
            if function.opaque:
                warn_of_xla(function.limitation)
        orders = [x.hidden_order for x in functions if x.hidden_order is not None]
        return guard_derivatives(min(orders), inputs) if orders else inputs


def least_rate(name: str) -> float:
    """Return the lowest value that the rate of this name may have."""
    return FORCES[name].least if name in FORCES else 0.0  # noise cannot cool


def signal_of(rate: Rate, least: float) -> tuple[Signal, list[Values]]:
    """Convert a rate to a signal, and the arrays that all members share."""
    if callable(rate):
        try:
            function, numbers, arrays = prepare(rate)
        except AttributeError as error:
            if not any(
                f"attribute {name}" in str(error).replace("'", "")
                for name in (*OUTPUTS, "temperature")
            ):
                raise
            raise TypeError(f"a rate is given the time, and not the state; {FEEDBACK}") from error
        return Formula(function, tuple(numbers), least=least, is_rate=True), arrays
    if not isinstance(rate, Schedule):
        return Constant(rate, least=least), []
    if isinstance(rate.times, Pieces) and isinstance(rate.rates, Pieces):
        return _staircase_of_tables(rate.times, rate.rates, least)
    if not rate.times:
        return Constant(rate.rates[0], least=least), []
    return Staircase(tuple(rate.times), tuple(rate.rates), least=least), []


def _staircase_of_tables(times: Pieces, rates: Pieces, least: float) -> tuple[Signal, list[Values]]:
    """Lay a long schedule out as two tables, in which each member has a row."""
    time_row, rate_row = map(_row_of, (times, rates))
    if is_traced(times, rates):
        ranges = domain_of_schedule(times, rates, "", least)
        is_valid = reduce(and_, (bound.holds().all(-1) for bound in ranges))
        time_row = time_row._replace(length=or_nan(is_valid, time_row.length))
    is_shared = times.array.ndim == rates.array.ndim == 1
    staircase = Staircase(time_row, rate_row, None if is_shared else len(times), least=least)
    return staircase, [x.array.reshape(-1) for x in (times, rates)]


def _row_of(pieces: Pieces) -> Row:
    """Return the place of each member's entries in the flattened array of these pieces."""
    array = pieces.array
    if array.size > 1 / epsilon():  # an index into a table is a float
        raise ValueError(
            f"a schedule has {array.size:,} entries over all members, which {float_type()} cannot "
            "count; use float64, or fewer members in one call"
        )
    offsets = np.arange(0, array.size, len(pieces), dtype=float).reshape(array.shape[:-1])
    return Row(offsets, np.array(float(len(pieces))))
