"""Each calculation as a function of named parameters, which is how scans and studies see it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from ..backends.ensemble import Ensemble
from ..model.checks import as_names, require_known
from ..model.cumulants import CUMULANTS
from ..model.heating import Heating
from ..model.hierarchy import HEATERS
from ..model.state import OUTPUTS
from ..solvers.relax import relaxation
from .events.api import overshooting, settling
from .parameters import DEFAULTS, GAS, PARAMETERS, Named, gas_of, heating_of, state_of
from .particles.replicas import pool_replicas
from .particles.simulation import DEFAULT_PARTICLES, simulation
from .stationary.beta0 import divergence_threshold
from .stationary.cooling import cooling
from .stationary.steady import steadiness
from .stationary.tails import tail


@dataclass(frozen=True)
class Calculation:
    """What a calculation takes and gives."""

    name: str
    parameters: tuple[str, ...]  # numbers that may differ from member to member
    options: Named  # with their defaults; `times` among them if the outputs have that axis
    outputs: Callable[[Named], tuple[str, ...]]  # given the options
    pose: Callable[[Named, Named], Any]  # checks them, and gives an `Ensemble` or its like
    unpack: Callable[[Any], Named] = dict  # the outputs and `status`, by name
    solve: Callable[[Any], Any] = Ensemble.values
    chunk: int = 2**17  # the most members that a scan computes between writes

    def complete(self, given: Named) -> tuple[dict[str, Any], dict[str, Any]]:
        """The parameters and the options, with the defaults filled in."""
        given = {name: value for name, value in given.items() if value is not None}
        require_known(given, (*self.parameters, *self.options), f"an argument of {self.name}")
        for name in ("alpha", "beta", "times"):
            if name in (*self.parameters, *self.options) and name not in given:
                raise ValueError(f"{self.name} needs {name}")
        values = DEFAULTS | given
        parameters = {name: values[name] for name in self.parameters if name in values}
        return parameters, {name: given.get(name, x) for name, x in self.options.items()}

    def studied(self, outputs: str | Iterable[str] | None, options: Named) -> tuple[str, ...]:
        """The outputs whose sensitivity is asked for; by default all but an error estimate."""
        known = [name for name in self.outputs(options) if name != "error"]
        return as_names(known if outputs is None else outputs, known, f"an output of {self.name}")

    def compute(self, parameters: Named, options: Named, backend: str = "auto") -> Named:
        """The outputs and the status."""
        return self.unpack(self.solve(self.pose(parameters, options).on(backend)))


def _driven(p: Named, o: Named) -> dict[str, Any]:
    return {"heating": heating_of(p, o), "start": 0.0 if o["start"] is None else o["start"]}


def _pose_relax(p: Named, o: Named) -> Ensemble:
    passed = {name: o[name] for name in ("times", "method", "equations", "clock", "rtol")}
    return relaxation(gas_of(p, o), state_of(p), **passed, **_driven(p, o))


def _pose_simulate(p: Named, o: Named) -> Ensemble:
    passed = {name: o[name] for name in ("times", "particles", "seed", "clock")}
    passed |= _driven(p, o) | {"stream": p.get("member")}
    return simulation(gas_of(p, o), state_of(p), **passed)


def _pose_event(pose: Callable[..., Ensemble]) -> Callable[[Named, Named], Ensemble]:
    def posed(p: Named, o: Named) -> Ensemble:
        passed = {name: o[name] for name in o.keys() & {"clock", "horizon", "target", "tolerance"}}
        return pose(gas_of(p, o), state_of(p), o["watch"], **passed, **_driven(p, o))

    return posed


def _curves(options: Named) -> tuple[str, ...]:
    return (*OUTPUTS, "tau") if options["clock"] == "physical" else OUTPUTS


def _unpack_curves(solved: Named) -> Named:
    errors = {f"{name}_stderr": x for name, x in solved.get("stderr", {}).items()}
    return {**solved["series"], **errors, "status": solved.get("status")}


def _unpack_event(solved: Named) -> Named:
    return {**solved, "event_time": solved["time"]}


def _unpack_hcs(solved: Named) -> Named:
    return {**solved, **dict(zip(_RATES, solved.get("rates", ()), strict=False))}


_RATES = ("rate_1", "rate_2", "rate_3", "rate_4")
_DRIVEN = {"augmented": False, "heating": None, "clock": "collisions", "start": None}
_WATCHED = _DRIVEN | {"watch": "theta", "horizon": 200.0, "target": None}

CALCULATIONS = {
    calculation.name: calculation
    for calculation in (
        Calculation(
            "relax",
            PARAMETERS,
            _DRIVEN | {"times": None, "method": "auto", "equations": "exact", "rtol": None},
            _curves,
            _pose_relax,
            _unpack_curves,
        ),
        Calculation(
            "hcs",
            GAS,
            {"augmented": False, "equations": "exact", "rates": False},
            lambda o: ("theta", "zeta", "mu_min", *CUMULANTS, *(_RATES if o["rates"] else ())),
            lambda p, o: cooling(gas_of(p, o), o["equations"], o["rates"]),
            _unpack_hcs,
            chunk=2**20,
        ),
        Calculation(
            "beta0",
            ("alpha", "kappa"),
            {"augmented": False},
            lambda o: ("beta0",),
            lambda p, o: divergence_threshold(p["alpha"], p["kappa"], o["augmented"]),
            chunk=2**20,
        ),
        Calculation(
            "steady",
            (*GAS, *HEATERS),
            {"augmented": False, "clock": "collisions"},
            lambda o: ("temp_trans", "temp_rot", "theta", "mu_min", *CUMULANTS),
            lambda p, o: steadiness(gas_of(p, o), heating_of(p, o) or Heating(), o["clock"]),
            chunk=2**20,
        ),
        Calculation(
            "tail",
            GAS,
            {"augmented": False},
            lambda o: ("exponent", "error"),
            lambda p, o: tail(gas_of(p, o)),
            chunk=512,
        ),
        Calculation(
            "simulate",
            PARAMETERS,
            _DRIVEN | {"times": None, "particles": DEFAULT_PARTICLES, "seed": 0},
            lambda o: (*_curves(o), *(f"{name}_stderr" for name in OUTPUTS)),
            _pose_simulate,
            _unpack_curves,
            solve=pool_replicas,
            chunk=1,
        ),
        Calculation(
            "settling",
            PARAMETERS,
            _WATCHED | {"tolerance": 0.01},
            lambda o: ("event_time",),
            _pose_event(settling),
            _unpack_event,
            chunk=2**13,
        ),
        Calculation(
            "overshoot",
            PARAMETERS,
            _WATCHED,
            lambda o: ("event_time", "height"),
            _pose_event(overshooting),
            _unpack_event,
            chunk=2**13,
        ),
    )
}


def calculation_named(name: str) -> Calculation:
    """The calculation of that name."""
    require_known([name], CALCULATIONS, "a calculation")
    return CALCULATIONS[name]
