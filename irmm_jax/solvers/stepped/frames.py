"""The frame of each step: when the units of the moments are renewed, and how they drift."""

import math
from collections.abc import Mapping
from functools import reduce
from operator import or_
from typing import NamedTuple

from ...backends.tracing.loops import when
from ...core.arithmetic import Flag, Real, epsilon, exp, floor, log, maximum, minimum, where
from ...model.names import HEAT
from .equations import Conditions
from .units import Modes, Units

LEEWAY = math.exp(4)  # by which a temperature may differ from its unit, before that is renewed
# A step may add this many units to a temperature. If it could add more, the unit is raised first.
# The margin allows for a step's gain being only an estimate.
MOST_GAIN = 1e3
_MOST_LOWERING = 16.0  # of a unit's logarithm in one step, so that its factors cannot overflow


class Drift(NamedTuple):
    """The rate at which both units grow during a step.

    A gas that cools or heats exponentially is then at rest in its units, and allows long steps.
    The logarithm of the growth so far is one of the unknowns.

    Attributes:
        rate: the logarithmic rate.
        shift: what was moved from that unknown into the units when the step began.
        energy: the logarithm of the sum of the temperatures then, in their units.
        duration: the length of the step.
    """

    rate: Real = 0.0
    shift: Real = 0.0
    energy: Real = 0.0
    duration: Real = 0.0

    def followed(self, energy: Real, may_rise: bool) -> Real:
        """Return the rate that would have kept the energy constant over this step."""
        change = energy - self.energy
        # The change over a very short step is only rounding.
        is_measured = (abs(change) > 100 * epsilon()) & (self.duration > 0)
        rate = self.rate + where(is_measured, change / self.duration, 0.0)
        return rate if may_rise else minimum(rate, 0.0)


class Frame(NamedTuple):
    """The frame of one step.

    Attributes:
        units: the units of the temperatures. Their logarithms are integers, which sum exactly.
        conversions: the factors that take V and ω from the units of the step before to these.
        drift: how the units grow; None if they do not.
    """

    units: Units
    conversions: Modes
    drift: Drift | None


class Prospect(NamedTuple):
    """What decides how much a step may add to the temperatures.

    Attributes:
        rates: the largest magnitude of each rate of the drive.
        duration: the length of the step.
        time_scale: the model's time per unit of the run's.
        couplings: what a collision gives each mode, per unit of the other's temperature.
    """

    rates: Mapping[str, Real]
    duration: Real
    time_scale: Real
    couplings: Modes


def needs_new_units(temperatures: Modes, now: Conditions) -> Flag:
    """Return whether a temperature is far from its unit, or might be by the end of the step."""
    are_far = [(x > LEEWAY) | (x < 1 / LEEWAY) for x in temperatures]
    are_far += [now.rates[name] > MOST_GAIN for name in HEAT if name in now.rates]
    return reduce(or_, are_far) | (now.ratio > MOST_GAIN) | (now.ratio < 1 / MOST_GAIN)


def renewed(
    frame: Frame, is_due: Flag, temperatures: Modes, prospect: Prospect, physical: bool
) -> Frame:
    """Return the frame with new units where they are due, and with the conversions to them."""

    def renew(carry: tuple[Units, Modes]) -> tuple[Units, Modes]:
        logs = carry[0].logs
        present = Modes(*(log(x) + unit for x, unit in zip(temperatures, logs, strict=True)))
        gains = _log_gains(present, prospect, physical)
        changes = []
        for unit, own, gain in zip(logs, present, gains, strict=True):
            wanted = maximum(own, gain - math.log(MOST_GAIN))
            change = maximum(floor(wanted - unit + 0.5), -_MOST_LOWERING)
            changes.append(where(wanted > -math.inf, change, 0.0))  # no grain may spin at all
        new_logs = Modes(*(x + change for x, change in zip(logs, changes, strict=True)))
        return Units.of(new_logs), Modes(*(exp(-change / 2) for change in changes))

    units, conversions = when(is_due, renew, (frame.units, Modes(1.0, 1.0)))
    return Frame(units, conversions, frame.drift)


def _log_gains(log_temperatures: Modes, prospect: Prospect, physical: bool) -> Modes:
    """Estimate the logarithm of what a step adds to each temperature, by noise or collisions."""
    log_duration = log(prospect.duration)
    heats = [
        log(prospect.rates[name]) + log_duration if name in prospect.rates else -math.inf
        for name in HEAT
    ]
    heated = Modes(*map(maximum, log_temperatures, heats))
    collisions = log_duration + log(prospect.time_scale) + (heated.trans / 2 if physical else 0.0)
    return Modes(
        maximum(heats[0], log(prospect.couplings.trans) + collisions + heated.rot),
        maximum(heats[1], log(prospect.couplings.rot) + collisions + heated.trans),
    )
