"""What is known of real grains and their box: the collision rate, and where the theory holds."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ....core.checks import Range, as_real, require
from ....model.grains.gas import Gas
from ....model.hard.density import DILUTE, free_flight, volume_fraction_of
from ....model.hard.sliding import Sliding
from ....model.names import DIMENSIONS
from ...parameters import gas_of
from ...stationary.stability import stability

_MOSTLY = 1 / 2


class Filling(NamedTuple):
    """How the grains fill their box, in the units of the data. What is not known is None."""

    density: float | None  # grains in a unit of volume, or of area
    diameter: float | None
    mass: float
    box: float | None  # its longest side
    dimensions: int

    @classmethod
    def of(cls, given: Mapping[str, Any], recorded: Mapping[str, Any], model: str) -> "Filling":
        """From the user's values and, for the others, the file's."""
        given = {name: x for name, x in given.items() if x is not None}
        for name, value in given.items():
            require([Range(name, as_real(name, value), 0, open_below=True)])
            if np.ndim(value):
                raise ValueError(f"{name} must be one value")
        known = {"mass": 1.0, **recorded, **given}
        if given and not known.keys() >= {"density", "diameter"}:
            raise ValueError(f"{next(iter(given))} is of use only with both density and diameter")
        numbers: Any = (float(known[x]) if x in known else None for x in cls._fields[:-1])
        filling = cls(*numbers, DIMENSIONS[model])  # type: ignore[call-arg]
        reason = "density counts the grains in a unit of volume, or of area for disks"
        require([Range("the volume fraction", filling.volume_fraction or 0.0, 0, 0.5, reason)])
        return filling

    @property
    def volume_fraction(self) -> float | None:
        """The fraction of the box that the grains fill."""
        if self.density is None or self.diameter is None:
            return None
        return volume_fraction_of(self.density, self.diameter, self.dimensions)

    @property
    def time_unit(self) -> float | None:
        """√T_t over the collision rate, which is the model's unit of time on the physical clock."""
        if self.volume_fraction is None or self.diameter is None:
            return None
        return self.diameter * free_flight(self.volume_fraction, self.dimensions) * self.mass**0.5

    def doubts(self, parameters: Mapping[str, float], options: Mapping[str, Any]) -> list[str]:
        """Warnings that the gas is too dense, or that a box so large does not stay uniform."""
        if (filled := self.volume_fraction) is None or self.diameter is None:
            return []
        warnings = [
            f"The grains fill {filled:.0%} of the box, and the theory is for up to {DILUTE:.0%}."
        ] * (filled > DILUTE)
        if self.box is None or parameters.get("heat_trans") or parameters.get("heat_rot"):
            return warnings
        limits = stability(gas_of(parameters, options), options["model"], filled)
        lengths = {
            "vortices": float(limits.vortex_length),
            "clusters": float(limits.cluster_length),
        }
        side = self.box / self.diameter
        if growing := {what: length for what, length in lengths.items() if side > length}:
            beyond = " and ".join(f"{what} grow beyond {x:.3g}" for what, x in growing.items())
            warnings.append(
                f"The box is {side:.3g} diameters long, but {beyond}, so the gas may not stay "
                "uniform."
            )
        return warnings


def hidden_by_sliding(gas: Gas, theta: float, model: str) -> dict[str, str]:
    """β, with the reason why no fit determines it, if most of the contacts slide at this θ.

    Its effect on the curves is then below the closure's own error, however small the noise.
    """
    if gas.friction is None:
        return {}
    share = float(Sliding(gas, gas.kappa + theta, DIMENSIONS[model]).contacts)
    reason = f"{share:.0%} of the contacts slide, and those do not depend on it; hold it fixed"
    return {"beta": reason} if share > _MOSTLY else {}
