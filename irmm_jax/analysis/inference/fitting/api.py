"""`fit`: the parameters of a gas, from measured curves."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ....backends.host.devices import in_float64
from ....backends.host.limits import require_memory
from ....core.checks import (
    Range,
    as_count,
    as_names,
    as_real,
    as_start,
    require,
    require_choice,
    require_known,
)
from ....model.driving.forces import FORCES
from ....model.driving.protocols import CLOCKS, Heating
from ....model.grains.kinds import Mixture
from ....model.names import DEFAULTS, DIMENSIONS, MODELS, OUTPUTS, STATE, TEMPERATURES
from ...catalogue import MOST_STARTS
from ...parameters import state_of, with_flat_rates
from .bounds import FITTABLE, Bounds, default_bounds
from .data import PACKING, Measurements, columns_of, recorded_in, with_temperatures
from .grains import Packing
from .problem import Model
from .report import Fit
from .solving import solve
from .weighting import SearchSettings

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
    model: str | None = None,
    density: float | None = None,
    diameter: float | None = None,
    mass: float | None = None,
    box: float | None = None,
    grains: float | None = None,
    **fixed: float,
) -> Fit:
    """Estimate the parameters of a gas, with their uncertainties, from measured curves.

    The fit minimises χ² = Σ((model - value)/error)² from many starts, in float64. If the errors
    persist from row to row, as in a small gas, it uses generalised least squares.

    Args:
        data: Columns by name: `time`, any of the eight outputs, and optionally standard errors such
            as `theta_error`. NaN marks a gap. It may be a dict, a DataFrame or a Dataset. A result
            of this package brings its own κ, initial state, clock and rates.
        free: The parameters to fit, among `alpha`, `beta`, `kappa`, `friction`, the fields of
            `State`, `heat_trans`, `heat_rot` and `time_unit`, which is the model's unit of time in
            the data's units. By default α and β.
        bounds: Narrower or wider ranges for the search, by name.
        starts: The number of searches that run side by side; at most 4096.
        steps: The most Gauss-Newton steps.
        seed: The seed of the starting points.
        augmented: Whether to add the drag that gives the gas the cooling rate of hard spheres.
        backend: `"auto"`, `"llvm"`, `"ptx"`, `"pallas"` or `"xla"`, as for `relax`.
        clock: `"collisions"` for τ = ∫ν_M dt, or `"physical"` for t with ν_M = √T_t.
        start: The time at which the initial state holds; 0 by default. Earlier rows are left out.
        heating: Constant heating rates, per unit of the data's time.
        lab: Whether the data are of real grains against time, in any units. The defaults are then
            the physical clock, the start at the first row, the augmented model, the temperatures as
            `outputs`, and `temp_trans`, `theta` and `time_unit` free beside α and β.
        outputs: The curves to fit; all by default.
        model: As for `relax`. Friction, or data in two dimensions, imply a hard model. With `lab`,
            a hard model fits every parameter that has no value, whatever `free` leaves out.
        density: The number of grains per unit volume or area. With `diameter` and `mass` it gives
            the collision rate, so `time_unit` is held. A hard model takes all three from a result
            of `measure`.
        diameter: The diameter of a grain.
        mass: Its mass; 1 by default.
        box: The longest side of the box, for a warning if the gas would not stay uniform.
        grains: The number of grains that share the energies in the columns `energy_trans` and
            `energy_rot`, which may stand for the temperatures. It matters only with `density`.
        fixed: The values of the other parameters, such as `friction`, where they are not the
            defaults.

    Returns:
        A `Fit`. Print it for a report, and read its `warnings` before its estimates.

    Raises:
        ValueError: If the data are malformed or too few, or the options contradict each other.

    Examples:
        >>> run = irmm.relax(irmm.Gas(0.8, 0.5), irmm.State(), np.arange(1, 11))
        >>> result = irmm.fit({"time": run.times, "temp_trans": run.temp_trans, "a20": run.a20})
        >>> print(f"{result.estimates['alpha']:.4f} {result.estimates['beta']:.4f}")
        0.8000 0.5000
    """
    require_choice("lab", lab, (False, True))
    fixed = _constants(fixed, heating)
    asked = () if free is None else as_names(free, FITTABLE, "a parameter that can be fitted")
    for name in fixed.keys() & asked:
        raise ValueError(f"{name} is both free and fixed")
    recorded_options = recorded_in(columns := columns_of(data))
    model = _model(model, "friction" in (*asked, *fixed), recorded_options)
    recorded = {x: recorded_options.pop(x) for x in PACKING if x in recorded_options}
    sizes = {"density": density, "diameter": diameter, "mass": mass, "box": box}
    uses_file = model != "maxwell" or any(x is not None for x in sizes.values())
    packing = Packing.of(sizes, recorded if uses_file else {}, model)
    fixed |= _known_time_unit(packing, density is not None, (*asked, *fixed), clock)
    columns = _as_temperatures(
        columns,
        model,
        recorded_options.pop("grains", None) if grains is None else as_count("grains", grains),
        "time_unit" in fixed and packing.density is not None,
    )
    names = _free(asked, fixed, lab, completing=lab and model != "maxwell")
    require_known(bounds or {}, names, "a free parameter, so it takes no bounds")
    search = SearchSettings(
        as_count("starts", starts, 2, MOST_STARTS),
        as_count("steps", steps, 0),
        as_count("seed", seed, 0),
    )
    measured = _measurements(columns, outputs, lab)
    if start is not None:
        measured = measured.since(float(as_start(start) or 0))
    if len(measured.value) <= len(names):
        raise ValueError(f"{len(measured.value)} values are too few to fit {len(names)} parameters")
    size = 8 * (16 * len(np.unique(measured.time)) + 4 * len(measured.time)) * (len(names) + 1)
    require_memory(f"{search.starts:,} starts", search.starts * size, "starts or times")

    chosen = {"augmented": augmented, "clock": clock, "start": start}
    recorded_options |= {"augmented": False} if model != "maxwell" else {}
    recorded_options |= {"clock": "physical"} if packing.density else {}
    options = _options(chosen, recorded_options, measured.time.min() if lab else None)
    fixed = {
        x: y for x, y in recorded_options.items() if x in (*FITTABLE, *FORCES) and x not in names
    } | fixed
    _require_complete(names, fixed)
    usual = default_bounds(measured, options["start"], options["clock"] == "physical")
    search_bounds = Bounds.of(names, usual | dict(bounds or {}))
    with in_float64():
        return solve(
            Model(search_bounds, fixed, backend=backend, model=model, **options),
            measured,
            search,
            lab,
            packing,
            Mixture(int(recorded_options.get("mixture", 0))),
        )


def _constants(fixed: Mapping[str, Any], heating: Heating | None) -> dict[str, float]:
    """Validate the fixed parameters and the heating, and return them as floats by name."""
    fixed = {name: x for name, x in fixed.items() if not (name == "friction" and x is None)}
    given = with_flat_rates({**fixed, **({} if heating is None else {"heating": heating})})
    if given.keys() & {"heating", "forces"}:
        raise ValueError("fit takes constant rates, not a schedule or a function")
    require_known(given, (*FITTABLE, *FORCES), "a parameter of fit")
    for name, value in given.items():
        if as_real(name, value).ndim:
            raise ValueError(f"{name} must be one value")
    return {name: float(value) for name, value in given.items()}


def _model(model: str | None, has_friction: bool, recorded_options: Mapping[str, Any]) -> str:
    """Return the named model, or else the one that the data or a friction imply."""
    is_flat = recorded_options.get("dimensions") == 2
    if model is None:
        is_hard = has_friction or "friction" in recorded_options or recorded_options.get("closure")
        return "hard_disks" if is_flat else "hard_spheres" if is_hard else "maxwell"
    require_choice("model", model, MODELS)
    if is_flat and model != "hard_disks":
        raise ValueError(
            f"the data are of grains in a plane, so model = {model!r} must be 'hard_disks'"
        )
    return model


def _known_time_unit(
    packing: Packing, is_given: bool, named: tuple[str, ...], clock: str | None
) -> dict[str, float]:
    """Return `time_unit` if the density determines it. User options override a file's density."""
    if packing.time_unit is None:
        return {}
    if "time_unit" not in named and clock != "collisions":
        return {"time_unit": packing.time_unit}
    if is_given:
        raise ValueError("density gives time_unit on the physical clock, so leave out one of them")
    return {}


def _as_temperatures(
    columns: dict[str, Any], model: str, grains: float | None, to_scale: bool
) -> dict[str, Any]:
    """Convert columns of energies to temperatures. `to_scale` says that their scale matters."""
    if grains is None and to_scale and "energy_trans" in columns and "temp_trans" not in columns:
        raise ValueError(
            "with a density it matters how many grains share the energies; pass --grains with "
            "their number if the energies are totals, or --grains 1"
        )
    grains = 1 if grains is None else grains
    require([Range("grains", grains, 0, open_below=True)])
    return with_temperatures(columns, DIMENSIONS[model], grains)


def _free(
    asked: tuple[str, ...], fixed: Mapping[str, float], lab: bool, completing: bool
) -> tuple[str, ...]:
    """Return the parameters to fit: the defaults or the requested ones, or both if `completing`."""
    usual = [name for name in ("alpha", "beta", *_LAB * lab) if name not in fixed]
    names = [*asked, *usual * (completing or not asked)]
    return as_names(names, FITTABLE, "a parameter that can be fitted")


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
    chosen: Mapping[str, Any], recorded_options: Mapping[str, Any], first: float | None
) -> dict[str, Any]:
    """Resolve each option from the user, the file or the default.

    `first` is the start for `lab`.
    """
    lab = first is not None
    resolved = {"augmented": lab, "clock": CLOCKS[lab], "start": 0.0}
    resolved |= {name: recorded_options[name] for name in resolved if name in recorded_options} | (
        {"start": first} if lab else {}
    )
    resolved |= {name: x for name, x in chosen.items() if x is not None}
    require_choice("augmented", resolved["augmented"], (False, True))
    require_choice("clock", resolved["clock"], CLOCKS)
    return resolved | {
        "augmented": bool(resolved["augmented"]),
        "start": float(as_start(resolved["start"]) or 0),
    }
