"""`relax` as a calculation."""

from ..backends.ensemble import Ensemble
from ..core.checks import as_times
from ..model.names import Named
from ..solvers.relax import relaxation
from .parameters import gas_of, rates_in, state_of


def pose(p: Named, o: Named) -> Ensemble:
    """The problem for these parameters and options."""
    passed = {name: o[name] for name in ("method", "equations", "clock", "start", "model", "rtol")}
    ensemble = relaxation(
        gas_of(p, o), state_of(p), as_times(o["times"]), rates=rates_in(p, o), **passed
    )
    return ensemble._replace(unwanted=("final",))


def unpack(solved: Named) -> Named:
    """The curves and the status."""
    return {**solved["series"], "status": solved.get("status")}
