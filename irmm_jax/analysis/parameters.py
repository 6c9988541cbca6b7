"""Gases, states and heatings as flat lists of named numbers, as scans and fits hold them."""

from collections.abc import Mapping
from typing import Any

from ..model.cumulants import CUMULANTS
from ..model.gas import Gas
from ..model.heating import Heating
from ..model.hierarchy import HEATERS
from ..model.state import State

Named = Mapping[str, Any]

GAS = ("alpha", "beta", "kappa")
STATE = ("temp_trans", "theta", "spin", *CUMULANTS)
PARAMETERS = (*GAS, *STATE, *HEATERS)
# α and β have no default. Left out, a02 follows the spin and there is no heating.
DEFAULTS = dict(kappa=0.4, temp_trans=1.0, theta=1.0, spin=0.0, a20=0.0, a11=0.0, a00=0.0)


def gas_of(parameters: Named, options: Named) -> Gas:
    """The gas that the parameters describe."""
    return Gas(**{name: parameters[name] for name in GAS}, augmented=options["augmented"])


def state_of(parameters: Named) -> State:
    """The initial state that the parameters describe."""
    return State(**{name: parameters[name] for name in STATE if name in parameters})


def heating_of(parameters: Named, options: Named) -> Heating | None:
    """A constant rate is a parameter. The option `heating` holds those that vary in time."""
    varying = options.get("heating")
    if varying is None and not parameters.keys() & HEATERS.keys():
        return None
    trans, rot = (0.0, 0.0) if varying is None else (varying.trans, varying.rot)
    return Heating(parameters.get("heat_trans", trans), parameters.get("heat_rot", rot))
