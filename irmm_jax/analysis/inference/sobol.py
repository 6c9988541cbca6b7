"""Global sensitivity: how much of an output's variance each parameter accounts for."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ...backends.host.devices import in_float64
from ...backends.host.limits import require_memory
from ...backends.host.progress import stage
from ...core.checks import Values, as_count, as_names, as_reusable, as_times, require_choice
from ...core.status import Status
from ...model.labels import attributes
from ...model.names import CUMULANTS
from ..calculations import calculation_named
from ..catalogue import MOST_SAMPLES, differentiable_calculations

if TYPE_CHECKING:
    import xarray

_REPLICATES = 8
_KINDS = {"first_order": "first-order Sobol index", "total": "total Sobol index"}


def sobol(
    of: str,
    ranges: Mapping[str, tuple[float, float]],
    outputs: str | Iterable[str] | None = None,
    samples: int = 1024,
    confidence: float = 0.95,
    seed: int = 0,
    **fixed: Any,
) -> "xarray.Dataset":
    """Estimate first-order and total Sobol indices for uniformly distributed parameters.

    The first-order index of p is Var(E[y | p])/Var(y). The total index includes all interactions of
    p.

    Args:
        of: Any kind of scan but `"simulate"`.
        ranges: The lowest and the highest value of each parameter that varies.
        outputs: The outputs to analyse; by default those of `scan`.
        samples: A power of two up to 2²⁰: the number of quasi-random points in each of eight
            independent sets, whose scatter gives the intervals.
        confidence: The level of the intervals.
        seed: The seed of the scrambling.
        fixed: The other parameters and options, as for `scan`.

    Returns:
        An `xarray.Dataset` with `first_order` and `total` along `output`, `parameter` and any
        `time`, and the ends of their confidence intervals, such as `total_low`. An index is NaN,
        with a `status`, if the output is constant or is missing for some sample.

    Raises:
        ValueError: If a range leaves its parameter's domain, or an option is not valid.

    Examples:
        >>> result = irmm.sobol("hcs", {"alpha": (0.8, 1), "beta": (0, 1)}, "theta", samples=64)
        >>> result.total.dims
        ('output', 'parameter')
    """
    import xarray

    require_choice("of", of, differentiable_calculations())
    calculation = calculation_named(of, outputs := as_reusable(outputs))
    names = as_names(ranges, calculation.parameters, f"a parameter of {of}")
    bounds = np.array([_interval(name, ranges[name]) for name in names])
    for name in names:
        if fixed.get(name) is not None:
            raise ValueError(f"{name} is given both as a range and as a fixed value")
    varied = dict(zip(names, bounds, strict=True))
    parameters, options = calculation.complete(fixed | varied)
    for name, value in parameters.items():
        if name not in names and np.ndim(value):
            raise ValueError(f"{name} must be one value, or a range among the ranges")
    wanted = calculation.studied(outputs, parameters | options)
    samples = as_count("samples", samples, 8, MOST_SAMPLES)
    each = np.size(options.get("times", 0)) * (
        len(calculation.outputs(parameters | options)) + 8 * len(wanted)
    )
    require_memory(
        f"{samples:,} samples", 8 * samples * (len(names) + 2) * each, "samples, times or outputs"
    )
    corners = np.meshgrid(*bounds, indexing="ij", sparse=True)
    calculation.pose(parameters | dict(zip(names, corners, strict=True)), options)

    coords: dict[str, Any] = {"output": list(wanted), "parameter": list(names)}
    if "times" in options:
        coords["time"] = ("time", as_times(options["times"]), attributes("time", options["clock"]))
    worst = Status.SUCCESS

    def model(points: np.ndarray) -> np.ndarray:
        nonlocal worst
        with in_float64():
            results = calculation.compute(
                parameters | dict(zip(names, points, strict=True)), options
            )
        worst = max(worst, Status(np.max(np.asarray(results["status"]))))
        return np.concatenate([np.atleast_2d(np.asarray(results[name]).T) for name in wanted])

    # A cumulant is a difference of numbers near 1, whereas a temperature may be truly tiny.
    floor = np.repeat(1e-13 * np.isin(wanted, CUMULANTS), np.size(options.get("times", 0)))
    indices, constant, missing = sobol_indices(model, bounds, samples, confidence, seed, floor)
    status = np.where(missing, worst or Status.OVERFLOW, constant * Status.ARBITRARY)
    shape = (len(wanted), -1, len(names))
    dims = ("output", "parameter", "time")

    def labelled(x: np.ndarray, attrs: dict[str, Any]) -> tuple:
        x = x.reshape(shape).swapaxes(1, 2)
        return (dims, x, attrs) if "time" in coords else (dims[:2], x[..., 0], attrs)

    data = {name: labelled(x, {"long_name": _long_name(name)}) for name, x in indices.items()}
    data["status"] = labelled(np.repeat(status, len(names)).astype(np.int8), attributes("status"))
    described = ", ".join(f"{x} in [{a:g}, {b:g}]" for x, (a, b) in varied.items())
    attrs = {"calculation": "sobol", "of": of, "ranges": described, "confidence": confidence}
    return xarray.Dataset(data, coords, attrs | {"samples": samples, "seed": seed})


def sobol_indices(
    model: Callable[[np.ndarray], np.ndarray],
    bounds: np.ndarray,
    samples: int,
    confidence: float,
    seed: int,
    floor: np.ndarray | float = 0.0,
) -> tuple[dict[str, np.ndarray], np.ndarray, np.ndarray]:
    """Estimate indices of shape (outputs, parameters), and flag constant or missing outputs.

    `model` maps points of shape (parameters, n) to values of shape (outputs, n). An output counts
    as constant if it varies by less than its `floor`.
    """
    from scipy import stats

    seed = as_count("seed", seed, 0)
    if samples & (samples - 1):
        raise ValueError(f"samples = {samples} must be a power of two")
    if not 0 < confidence < 1:
        raise ValueError(f"confidence = {confidence} is outside (0, 1)")
    constant: Values = True
    missing: Values = False
    unit: np.ndarray | None = None

    def guarded(points: np.ndarray) -> np.ndarray:
        nonlocal constant, missing, unit
        values = model(points)
        missing = missing | ~np.isfinite(values).all(1)
        values = np.where(missing[:, None], 0.0, values)
        # Rounding error has a variance too, but no parameter accounts for it.
        constant = constant & (np.ptp(values, axis=1) <= 1e-12 * abs(values).max(1) + floor)
        if unit is None:  # in which the squares neither underflow nor overflow
            unit = np.where(values.any(1), abs(values).max(1), 1.0)[:, None]
        values = values / unit
        return np.vstack([values, values[:1]])  # SciPy fails on one output of one parameter

    laws = [stats.uniform(low, high - low) for low, high in bounds]
    runs = []
    with stage("sampling", _REPLICATES) as progress:
        for rng in np.random.default_rng(seed).spawn(_REPLICATES):
            run = stats.sobol_indices(func=guarded, n=samples, dists=laws, rng=rng)
            # Keep only the indices, since the result also holds all its samples.
            runs.append({"first_order": run.first_order, "total": run.total_order})
            progress.done += 1
    # Quasi-random points are not independent, so a bootstrap would overstate the error.
    width = stats.t.ppf((1 + confidence) / 2, _REPLICATES - 1) / _REPLICATES**0.5
    indices: dict[str, np.ndarray] = {}
    for kind in _KINDS:
        estimates_by_run = np.array([np.reshape(run[kind], (-1, len(bounds)))[:-1] for run in runs])
        estimates_by_run[:, constant | missing] = np.nan
        mean, half = estimates_by_run.mean(0), width * estimates_by_run.std(0, ddof=1)
        indices |= {kind: mean, f"{kind}_low": mean - half, f"{kind}_high": mean + half}
    return indices, constant, missing


def _interval(name: str, bounds: Sequence[float]) -> tuple[float, float]:
    if np.shape(bounds) != (2,) or not bounds[0] < bounds[1]:
        raise ValueError(f"the range of {name} must be a lower and a higher value, not {bounds}")
    return float(bounds[0]), float(bounds[1])


def _long_name(name: str) -> str:
    kind, _, end = name.rpartition("_")
    return _KINDS.get(name) or f"{end} end of the interval of the {_KINDS[kind]}"
