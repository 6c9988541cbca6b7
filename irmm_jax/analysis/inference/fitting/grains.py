"""The density of real grains in their box: the collision rate, and the limits of the theory."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ....core.checks import Range, Values, as_real, require
from ....model.grains.gas import Gas
from ....model.hard.density import DILUTE, free_flight, volume_fraction_of
from ....model.hard.sliding import Sliding
from ....model.names import DIMENSIONS
from ...parameters import gas_of
from ...stationary.stability import stability

_MOSTLY = 1 / 2


class Packing(NamedTuple):
    """The density and sizes of the grains and their box, in the data's units; None if unknown."""

    density: float | None  # grains in a unit of volume, or of area
    diameter: float | None
    mass: float
    box: float | None  # its longest side
    dimensions: int

    @classmethod
    def of(
        cls, given: Mapping[str, float | None], recorded: Mapping[str, float], model: str
    ) -> "Packing":
        """Combine the user's values with those that the file records."""
        given = {name: x for name, x in given.items() if x is not None}
        for name, value in given.items():
            require([Range(name, as_real(name, value), 0, open_below=True)])
            if np.ndim(value):
                raise ValueError(f"{name} must be one value")
        known: dict[str, Values] = {"mass": 1.0, **recorded, **given}
        if given and not known.keys() >= {"density", "diameter"}:
            raise ValueError(f"{next(iter(given))} is of use only with both density and diameter")
        density, diameter, box = (
            float(known[x]) if x in known else None for x in ("density", "diameter", "box")
        )
        packing = cls(density, diameter, float(known["mass"]), box, DIMENSIONS[model])
        reason = "density counts the grains in a unit of volume, or of area for disks"
        require([Range("the volume fraction", packing.volume_fraction or 0.0, 0, 0.5, reason)])
        return packing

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

    def warnings(self, parameters: Mapping[str, float], options: Mapping[str, Any]) -> list[str]:
        """Return warnings if the gas is too dense, or its box too large to stay uniform."""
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


def undetermined_by_sliding(gas: Gas, theta: float, model: str) -> dict[str, str]:
    """Return β with the reason why it is undetermined, if most contacts slide at this θ.

    Its effect on the curves is then below the closure's own error, however small the noise.
    """
    if gas.friction is None:
        return {}
    fraction = float(Sliding(gas, gas.kappa + theta, DIMENSIONS[model]).contacts)
    reason = f"{fraction:.0%} of the contacts slide, and those do not depend on it; hold it fixed"
    return {"beta": reason} if fraction > _MOSTLY else {}
