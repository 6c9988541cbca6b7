"""The interface of a model's moment equations, which `maxwell.py` and `hard.py` implement.

The unknowns are T_t, T_r and moments that give the shape of the distribution. All are plain
moments, measured in the units of `units.py`.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from ...core.arithmetic import Flag, Real, Vector, epsilon, maximum, smallest, sqrt
from ...core.pytrees import PyTree
from ...model.grains.gas import Gas
from ...model.names import HEAT
from ..members import Members, Snapshot, outputs_of
from .units import Degrees, Modes, Units


class Conditions(NamedTuple):
    """The rates at one instant, each multiplied by the length of the step.

    Attributes:
        ratio: the unit of T_r over that of T_t.
        frequency: of collisions; on the physical clock, that of a Maxwellian.
        rates: those of the drive. A rate of heating is in the unit of its temperature.
        growth: the logarithmic rate at which both units grow.
        units_vary: whether the units change from one stage of a step to the next.
    """

    ratio: Real
    frequency: Real
    rates: dict[str, Real]
    growth: Real = 0.0
    units_vary: bool = False


class Slopes(NamedTuple):
    """The rates of change of the moments, and that of τ."""

    moments: Vector
    collisions: Real


@dataclass(frozen=True)
class Equations(ABC):
    """One model's equations, on the physical clock or on that of collisions."""

    physical: bool
    # The length in collisions beyond which a step's tolerances shrink no further. For the Maxwell
    # model this value needs the fewest steps for a given worst error.
    long_step: ClassVar[float] = 1.2

    @property
    @abstractmethod
    def degrees(self) -> list[Degrees]:
        """The degrees of each unknown."""

    @property
    @abstractmethod
    def scaled_degrees(self) -> Mapping[str, Degrees]:
        """The degrees of each scaled moment of a `Snapshot`."""

    @abstractmethod
    def coefficients(self, member: Members, is_stacked: bool) -> PyTree:
        """Compute what `slopes` needs of the grains; if `is_stacked`, as one JAX vector."""

    @abstractmethod
    def couplings(self, member: Members) -> Modes:
        """Estimate what a collision gives each mode, per unit of the other's temperature."""

    @abstractmethod
    def shape_of(self, scaled: Mapping[str, Real]) -> Vector:
        """Convert scaled moments to the unknowns after T_t and T_r, where those two are 1."""

    @abstractmethod
    def moments_of(self, shape: Vector) -> dict[str, Real]:
        """Invert `shape_of`."""

    @abstractmethod
    def slopes(self, moments: Vector, now: Conditions, gas: Gas, coefficients: PyTree) -> Slopes:
        """Return the right-hand side."""

    @property
    def dimensions(self) -> int:
        """The number of directions in which the grains move."""
        return 3

    @property
    def undefined(self) -> tuple[str, ...]:
        """The outputs that these grains do not have."""
        return ()

    def for_energies(self) -> "Equations":
        """Return the fewest of these equations that give the same temperatures and mean spin."""
        return self

    def outputs(self, member: Members, now: Snapshot) -> dict[str, Real]:
        """Return the outputs at one time."""
        return outputs_of(member, now)

    def admits(self, start: Snapshot) -> Flag:
        """Return whether the equations can represent this valid initial state."""
        return np.True_

    def is_uncertain(self, moments: Vector, now: Conditions, gas: Gas) -> Flag:
        """Return whether approximate equations have left their range of validity."""
        return np.False_

    def conditions(
        self,
        temp_trans: Real,
        units: Units,
        rates: Mapping[str, Real],
        duration: Real,
        time_scale: Real = 1.0,
    ) -> Conditions:
        """Convert the rates of one instant to these units.

        Args:
            temp_trans: T_t, in its unit.
            units: The units of the temperatures.
            rates: The rates of the drive, in the user's units.
            duration: The length of the step.
            time_scale: The model's time per unit of the run's.
        """
        converted = {name: duration * rate for name, rate in rates.items()}
        for name, inverse_root in zip(HEAT, units.inverse_roots, strict=True):
            if name in converted:  # the square of the root alone might overflow
                converted[name] = converted[name] * inverse_root * inverse_root
        frequency = duration * time_scale
        if self.physical:
            # A stage of a step that is too long may have a negative temperature.
            frequency = frequency * units.roots.trans * sqrt(maximum(temp_trans, smallest()))
        return Conditions(units.ratio, frequency, converted)

    def dilutions(self, growths: Modes) -> Vector:
        """Return the logarithmic growth of each unknown's size, given that of the temperatures."""
        return [i / 2 * growths.trans + j / 2 * growths.rot for i, j in self.degrees]


def tiny_theta() -> float:
    """Return a θ that stands for zero where a formula divides by it. Its square is a float."""
    return 1e-30 if epsilon() < 1e-10 else 1e-12


def nonzero_temperatures(moments: Vector, now: Conditions) -> Modes:
    """Return T_t and T_r in their units, raised just enough that one can divide by them."""
    trans = maximum(moments[0], tiny_theta())
    return Modes(trans, maximum(moments[1], 0.0) + tiny_theta() * trans * (1 / now.ratio))
