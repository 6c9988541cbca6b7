"""`relax` as an entry of the catalogue."""

from ..backends.ensemble import Ensemble
from ..core.checks import as_times
from ..model.names import DIMENSIONS, Named
from ..solvers.members import DerivedOutputs
from ..solvers.relax import relaxation
from .parameters import gas_of, rates_in, state_of


def pose(parameters: Named, options: Named, derived: tuple[str, ...] = ()) -> Ensemble:
    """Build the ensemble for a scan's parameters and options, with these derived outputs."""
    given = {**options, **parameters}
    passed = {x: given[x] for x in ("method", "equations", "clock", "start", "model", "rtol")}
    ensemble = relaxation(
        gas_of(parameters, options),
        state_of(parameters),
        as_times(options["times"]),
        rates=rates_in(parameters, options),
        **passed,
    )
    extra = DerivedOutputs(derived, DIMENSIONS[options["model"]]) if derived else None
    return ensemble._replace(members=ensemble.members._replace(derived=extra), unwanted=("final",))


def unpack(solved: Named) -> Named:
    """Return the time series and the status by name."""
    return {**solved["series"], "status": solved.get("status")}
