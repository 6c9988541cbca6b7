"""`fit`: the parameters of a gas, from measured curves."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ....backends.host.devices import in_float64
from ....backends.host.limits import require_memory
from ....backends.host.progress import stage
from ....core.checks import as_count, as_names, as_real, as_start, require_choice, require_known
from ....model.driving.forces import FORCES
from ....model.driving.protocols import CLOCKS, Heating
from ....model.names import DEFAULTS, OUTPUTS, STATE
from ...catalogue import MOST_STARTS
from ...parameters import state_of, with_flat_rates
from .box import FITTABLE, Box, default_bounds
from .data import TEMPERATURES, Measurements, columns_of, recorded_in
from .doubts import doubts_about
from .problem import Model
from .report import Fit
from .uncertainty import uncertainties
from .weighing import Effort, least_squares, weighted

_LAB = ("temp_trans", "theta", "time_unit")


def fit(
    data: Any,
    free: str | Iterable[str] | None = None,
    *,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    starts: int = 32,
    steps: int = 100,
    seed: int = 0,
    augmented: bool | None = None,
    backend: str = "auto",
    clock: str | None = None,
    start: float | None = None,
    heating: Heating | None = None,
    lab: bool = False,
    outputs: str | Iterable[str] | None = None,
    **fixed: float,
) -> Fit:
    """Least-squares estimates with their uncertainties, computed in float64.

    Args:
        data: columns by name: `time`, any of the eight outputs, and optionally standard errors
            such as `theta_error`. NaN is a gap. A dict, a DataFrame or a Dataset will do. A result
            of the package brings its own κ, initial state, clock and rates.
        free: what to fit, among α, β, κ, the fields of `State`, `heat_trans`, `heat_rot` and
            `time_unit`, which is the model's unit of time in the data's. By default α and β.
        bounds: narrower or wider ranges for the search.
        starts: how many searches run side by side; at most 4096.
        steps: the most Gauss-Newton steps.
        augmented, backend, clock: as for `Gas` and `relax`.
        start: the time at which the initial state holds; 0 by default.
        heating: constant rates, for each unit of the data's time.
        lab: for real grains filmed or simulated against time, in any units. The defaults are then
            the physical clock, the start at the first row, the augmented model, the temperatures as
            `outputs`, and `temp_trans`, `theta` and `time_unit` free beside α and β.
        outputs: the curves to fit; by default all that there are.
        fixed: the values of the other parameters, where they are not the defaults.

    >>> run = irmm.relax(irmm.Gas(0.8, 0.5), irmm.State(), np.arange(1, 11))
    >>> found = irmm.fit({"time": run.times, "temp_trans": run.temp_trans, "a20": run.a20})
    >>> print(f"{found.estimates['alpha']:.4f} {found.estimates['beta']:.4f}")
    0.8000 0.5000
    """
    require_choice("lab", lab, (False, True))
    fixed = _constants(fixed, heating)
    names = _free(free, fixed, lab)
    require_known(bounds or {}, names, "a free parameter, so it takes no bounds")
    effort = Effort(
        as_count("starts", starts, 2, MOST_STARTS),
        as_count("steps", steps, 0),
        as_count("seed", seed, 0),
    )
    own = recorded_in(columns := columns_of(data))
    measured = _measurements(columns, outputs, lab)
    if len(measured.value) <= len(names):
        raise ValueError(f"{len(measured.value)} values are too few to fit {len(names)} parameters")
    size = 8 * (16 * len(np.unique(measured.time)) + 4 * len(measured.time)) * (len(names) + 1)
    require_memory(f"{effort.starts:,} starts", effort.starts * size, "starts or times")

    chosen = {"augmented": augmented, "clock": clock, "start": start}
    options = _options(chosen, own, measured.time.min() if lab else None)
    fixed = {x: y for x, y in own.items() if x not in (*names, *options)} | fixed
    _require_complete(names, fixed)
    usual = default_bounds(measured, options["start"], options["clock"] == "physical")
    box = Box.of(names, usual | dict(bounds or {}))
    with in_float64():
        return _solved(Model(box, fixed, backend=backend, **options), measured, effort, lab)


def _constants(fixed: Mapping[str, Any], heating: Heating | None) -> dict[str, float]:
    given = with_flat_rates({**fixed, **({} if heating is None else {"heating": heating})})
    if given.keys() & {"heating", "forces"}:
        raise ValueError("fit takes constant rates, not a schedule or a function")
    require_known(given, (*FITTABLE, *FORCES), "a parameter of fit")
    for name, value in given.items():
        if as_real(name, value).ndim:
            raise ValueError(f"{name} must be one value")
    return {name: float(value) for name, value in given.items()}


def _free(
    free: str | Iterable[str] | None, fixed: Mapping[str, float], lab: bool
) -> tuple[str, ...]:
    if free is None:
        free = [name for name in ("alpha", "beta", *_LAB * lab) if name not in fixed]
    names = as_names(free, FITTABLE, "a parameter that can be fitted")
    for name in fixed.keys() & names:
        raise ValueError(f"{name} is both free and fixed")
    return names


def _require_complete(names: tuple[str, ...], fixed: Mapping[str, float]) -> None:
    for name in ("alpha", "beta"):
        if name not in (*names, *fixed):
            raise ValueError(f"{name} must be free, or be given a value")
    if not set(names) & set(STATE[2:]):
        state_of(DEFAULTS | dict(fixed))


def _measurements(
    columns: dict[str, Any], outputs: str | Iterable[str] | None, lab: bool
) -> Measurements:
    if outputs is not None:
        wanted = as_names(outputs, [x for x in OUTPUTS if x in columns], "a curve of the data")
    elif lab:  # the cumulants of real grains are not the model's, and θ repeats the temperatures
        wanted = TEMPERATURES if columns.keys() >= set(TEMPERATURES) else (*TEMPERATURES, "theta")
    else:
        wanted = OUTPUTS
    return Measurements.of(columns, wanted)


def _options(
    chosen: Mapping[str, Any], own: Mapping[str, Any], first: float | None
) -> dict[str, Any]:
    """The user's choices, or else the file's, or else the defaults; `first` is a lab's start."""
    lab = first is not None
    found = {"augmented": lab, "clock": CLOCKS[lab], "start": 0.0}
    found |= {name: own[name] for name in found if name in own} | ({"start": first} if lab else {})
    found |= {name: x for name, x in chosen.items() if x is not None}
    require_choice("augmented", found["augmented"], (False, True))
    require_choice("clock", found["clock"], CLOCKS)
    return found | {
        "augmented": bool(found["augmented"]),
        "start": float(as_start(found["start"]) or 0),
    }


def _solved(model: Model, measured: Measurements, effort: Effort, lab: bool) -> Fit:
    minima, used = least_squares(model, measured, effort, relative=lab)
    if not np.isfinite(minima.loss).any():
        raise ValueError("no start within the bounds is a possible state; narrow the bounds")
    errors_given, dof = not np.isnan(measured.error).any(), len(used.value) - len(model.box.names)
    with stage("finding the intervals"):
        found = uncertainties(model.box, minima, weighted(model, used), dof, errors_given)
    if measured.earliest().get("theta") == 0:  # which is where it belongs
        found["at_bound"] = tuple(name for name in found["at_bound"] if name != "theta")

    best = minima.point[minima.loss.argmin()]
    residuals = -weighted(model, used)(best[None])[0][0]
    doubts = doubts_about(model, used, residuals, found["p_value"]) if found["converged"] else ()
    times = np.unique(np.linspace(model.start, measured.time.max(), 201))
    curves, backend = model.curves(best, times)
    held = {"kappa": DEFAULTS["kappa"], **model.fixed}
    settings = {name: getattr(model, name) for name in ("augmented", "clock", "start")}
    settings |= {name: x for name, x in held.items() if name not in model.box.names}
    found |= dict(data=used, curves={"time": times} | curves, residuals=residuals)
    return Fit(**found, settings=settings, backend=backend, doubts=doubts)
