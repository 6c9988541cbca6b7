"""Conversion from the flat named parameters of scans and fits to gases, states and rates."""

from typing import Any

import numpy as np

from ..model.driving.forces import FORCES
from ..model.driving.protocols import Heating, Rate, rates_of, varies
from ..model.grains.gas import Gas
from ..model.names import GRAINS, HEAT, STATE, Named
from ..model.states.state import State


def gas_of(parameters: Named, options: Named) -> Gas:
    """Return the gas that the parameters describe."""
    grains = {name: parameters[name] for name in GRAINS if name in parameters}
    return Gas(**grains, augmented=options["augmented"])


def state_of(parameters: Named, prefix: str = "") -> State:
    """Return the initial state that the parameters describe."""
    return State(**{x: parameters[prefix + x] for x in STATE if prefix + x in parameters})


def rates_in(parameters: Named, options: Named) -> dict[str, Rate]:
    """Collect the rates: constant ones from the parameters, and varying ones from the options."""
    heating = options.get("heating")
    if parameters.keys() & set(HEAT):
        trans, rot = (0.0, 0.0) if heating is None else (heating.trans, heating.rot)
        heating = Heating(parameters.get("heat_trans", trans), parameters.get("heat_rot", rot))
    forces = {name: parameters[name] for name in FORCES if name in parameters}
    forces = {name: np.asarray(x) if np.isscalar(x) else x for name, x in forces.items()}  # even 0
    return rates_of(heating, **forces, **options.get("forces") or {})


def with_flat_rates(given: Named) -> dict[str, Any]:
    """Replace `heating` and `drag` by named constant rates, and gather those that vary."""
    given = dict(given)
    for whole in given.keys() & {"heating", "drag"}:
        parts = rates_of(**{whole: given.pop(whole)})
        if given.keys() & parts.keys():
            raise ValueError(f"give either {whole} or {' and '.join(parts)}")
        given |= parts
    if varying := {name: given.pop(name) for name in HEAT if varies(given.get(name))}:
        given["heating"] = Heating(*(varying.get(name, 0.0) for name in HEAT))
    if varying := {name: given.pop(name) for name in FORCES if varies(given.get(name))}:
        given["forces"] = rates_of(**varying)
    return given
