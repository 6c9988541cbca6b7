"""`relax` as a calculation."""

from ..backends.ensemble import Ensemble
from ..model.names import Named
from ..solvers.relax import relaxation
from .parameters import gas_of, rates_in, state_of


def pose(p: Named, o: Named) -> Ensemble:
    """The problem for these parameters and options."""
    passed = {name: o[name] for name in ("times", "method", "equations", "clock", "start", "rtol")}
    ensemble = relaxation(gas_of(p, o), state_of(p), rates=rates_in(p, o), **passed)
    return ensemble._replace(unwanted=("final",))


def unpack(solved: Named) -> Named:
    """The curves and the status."""
    return {**solved["series"], "status": solved.get("status")}
