"""Names of parameters and outputs. The command's help imports them, so JAX is not imported."""

from collections.abc import Mapping
from typing import Any

from .driving.forces import FORCES

Named = Mapping[str, Any]  # parameters, options or outputs by name

CUMULANTS = ("a20", "a02", "a11", "a00")
TEMPERATURES = ("temp_trans", "temp_rot")
OUTPUTS = (*TEMPERATURES, "theta", "spin", *CUMULANTS)
PRESSURES = ("pxx", "pyy", "pzz", "pxy")

GAS = ("alpha", "beta", "kappa")
STATE = ("temp_trans", "theta", "spin", *CUMULANTS)
SECOND_STATE = tuple(f"second_{name}" for name in STATE)  # of a crossing
HEAT = ("heat_trans", "heat_rot")
RATES = (*HEAT, *FORCES)  # which may vary in time
GRAINS = (*GAS, "friction")  # which only hard grains have
PARAMETERS = (*GRAINS, "volume_fraction", *STATE, *SECOND_STATE, *RATES)

# α and β have no default. Left out, a02 follows the spin, and there is no heating and no force.
_STATE = dict(temp_trans=1.0, theta=1.0, spin=0.0, a20=0.0, a11=0.0, a00=0.0)
DEFAULTS = {"kappa": 0.4} | _STATE | {f"second_{name}": x for name, x in _STATE.items()}

MODELS = ("maxwell", "hard_spheres", "hard_disks")
DIMENSIONS = {"maxwell": 3, "hard_spheres": 3, "hard_disks": 2}  # in which the grains move
SPINS = {3: 3, 2: 1}  # the rotational degrees of freedom in each dimension
