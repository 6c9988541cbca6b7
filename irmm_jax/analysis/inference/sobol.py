"""Global sensitivity: how much of an output's variance each parameter accounts for."""

import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...backends.host.devices import in_float64
from ...backends.host.limits import require_memory
from ...backends.host.progress import stage
from ...core.checks import Values, as_count, as_names, as_reusable, as_times
from ...core.numerals import parse_values
from ...core.status import Status
from ...model.labels import attributes
from ...model.names import CUMULANTS, Named
from ..calculations import Calculation
from ..catalogue import MOST_SAMPLES
from ..missing import Missing
from .intervals import Interval
from .sensitivity import Subject, smooth_calculation

if TYPE_CHECKING:
    import xarray

_REPLICATES = 8
_KINDS = {"first_order": "first-order Sobol index", "total": "total Sobol index"}
# A few samples hold most of a variance if the kurtosis is large. In trials on θ, the intervals
# covered the truth in at least 90% of seeds while it was below this times the root of the samples.
_MOST_KURTOSIS = 2.0

_log = logging.getLogger("irmm_jax")


def sobol(
    of: Subject,
    ranges: Mapping[str, Any],
    outputs: str | Iterable[str] | None = None,
    samples: int = 1024,
    confidence: float = 0.95,
    seed: int = 0,
    *,
    missing: float | str | Mapping[str, float] | None = None,
    **fixed: Any,
) -> "xarray.Dataset":
    """Estimate first-order and total Sobol indices for independent parameters.

    The first-order index of p is Var(E[y | p])/Var(y). The total index includes all interactions of
    p.

    Args:
        of: Any kind of scan but `"simulate"`, or a function as for `scan`.
        ranges: The ends of each parameter that varies, between which it is uniform. With
            `(low, high, "log")` or `"low:high:log"` its logarithm is.
        outputs: The outputs to analyse; by default those of `scan`.
        samples: A power of two up to 2²⁰: the number of quasi-random points in each of eight
            independent sets, whose scatter gives the intervals.
        confidence: The level of the intervals.
        seed: The seed of the scrambling.
        missing: For samples without a value, a number to take in its place, a dict of numbers by
            status, or `"skip"`, which compares only samples that have values.
        fixed: The other parameters and options, as for `scan`.

    Returns:
        An `xarray.Dataset` with `first_order` and `total` along `output`, `parameter` and any
        `time`, and the ends of their confidence intervals, such as `total_low`. An index is NaN,
        with a `status`, if the output is constant or is missing for some sample. It is `UNCERTAIN`,
        with a warning, if a few samples hold most of the variance. With `missing`, the variable of
        that name counts the evaluations that had no value.

    Raises:
        ValueError: If a range leaves its parameter's domain, or an option is not valid.

    Examples:
        >>> result = irmm.sobol("hcs", {"alpha": (0.8, 1), "beta": (0, 1)}, "theta", samples=64)
        >>> result.total.dims
        ('output', 'parameter')
    """
    import xarray

    calculation, policy = (
        smooth_calculation(of, outputs := as_reusable(outputs)),
        Missing.of(missing),
    )
    known = calculation.parameters or ranges
    names = as_names(ranges, known, f"a parameter of {calculation.name}")
    intervals = {name: Interval.of(name, ranges[name]) for name in names}
    samples = as_count("samples", samples, 8, MOST_SAMPLES)
    with in_float64():
        parameters, options = _arguments(calculation, intervals, fixed)
        given = parameters | options
        wanted = calculation.studied(outputs, given)
        axes = [calculation.axes_of(given, name) for name in wanted]
        each = len(calculation.outputs(given)) + 8 * len(wanted)
    if any(list(x) != list(axes[0]) for x in axes):
        raise ValueError(f"the outputs {', '.join(wanted)} differ in shape; study them separately")
    entry_shape = tuple(map(len, axes[0].values()))
    entries = int(np.prod(entry_shape))
    size = 8 * samples * (len(names) + 2) * each * entries
    require_memory(f"{samples:,} samples", size, "samples, times or outputs")

    gravest = np.zeros(len(wanted) * entries, np.int8)  # the status of a missing value
    counts = np.zeros(len(gravest), int)

    def model(shares: np.ndarray) -> np.ndarray:
        points = {
            name: x.at(share) for (name, x), share in zip(intervals.items(), shares, strict=True)
        }
        with in_float64():
            results = calculation.compute(parameters | points, options)
        count = shares.shape[1]
        values = np.vstack([np.reshape(results[name], (count, -1)).T for name in wanted])
        status = np.reshape(results["status"], (count, -1)).T
        status = np.tile(np.broadcast_to(status, (entries, count)), (len(wanted), 1))
        counts[:] += np.isnan(values).sum(1)
        values = values if policy is None else policy.filled(values, status)
        np.maximum(gravest, np.where(np.isfinite(values), 0, status).max(1), out=gravest)
        return values

    # A cumulant is a difference of numbers near 1, whereas a temperature may be truly tiny.
    floor = np.repeat(1e-13 * np.isin(wanted, CUMULANTS), entries)
    skips = policy is not None and policy.skips
    found = sobol_indices(model, len(names), samples, confidence, seed, floor, skips)
    status = np.select(
        [found.is_missing, found.is_constant, found.is_skewed],
        [np.where(gravest, gravest, Status.OVERFLOW), Status.ARBITRARY, Status.UNCERTAIN],
    )
    for name in np.array(wanted)[(status == Status.UNCERTAIN).reshape(len(wanted), -1).any(1)]:
        _log.warning(
            f"A few samples hold most of the variance of {name}, which is too skewed for its "
            "intervals to be trusted. Take more samples or narrower ranges, or study its logarithm."
        )

    def labelled(x: np.ndarray, attrs: dict[str, Any]) -> tuple:
        x = np.broadcast_to(x.reshape(len(x), -1), (len(x), len(names)))
        x = np.moveaxis(x.reshape(len(wanted), *entry_shape, len(names)), -1, 1)
        return ("output", "parameter", *axes[0]), x.copy(), attrs

    data = {name: labelled(x, {"long_name": _long_name(name)}) for name, x in found.indices.items()}
    data |= {} if policy is None else {"missing": labelled(counts, attributes("missing"))}
    data["status"] = labelled(status.astype(np.int8), attributes("status"))
    coords: dict[str, Any] = {"output": list(wanted), "parameter": list(names)}
    clock = options.get("clock", "physical")
    coords |= {dim: (dim, x, attributes(dim, clock)) for dim, x in axes[0].items()}
    described = ", ".join(f"{name} in {x}" for name, x in intervals.items())
    attrs = {"calculation": "sobol", "of": calculation.name, "ranges": described}
    return xarray.Dataset(
        data, coords, attrs | {"confidence": confidence, "samples": samples, "seed": seed}
    )


def _arguments(
    calculation: Calculation, intervals: Mapping[str, Interval], fixed: Named
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the parameters and the options of a study, having checked the corners of its box."""
    for name in intervals:
        if fixed.get(name) is not None:
            raise ValueError(f"{name} is given both as a range and as a fixed value")
    ends = [np.array(x[:2]) for x in intervals.values()]
    parameters, options = calculation.complete({**fixed, **dict(zip(intervals, ends, strict=True))})
    for name, value in parameters.items():
        if isinstance(value, str):
            value = parameters[name] = parse_values(value, name == "horizon")
        if name not in intervals and np.ndim(value):
            raise ValueError(f"{name} must be one value, or a range among the ranges")
    if "times" in options:
        times = options["times"]
        options["times"] = as_times(parse_values(times) if isinstance(times, str) else times)
    corners = np.meshgrid(*ends, indexing="ij", sparse=True)
    calculation.pose(parameters | dict(zip(intervals, corners, strict=True)), options)
    return parameters, options


class Indices(NamedTuple):
    """Sobol indices of shape (outputs, parameters) by name, and flags for each output."""

    indices: dict[str, np.ndarray]
    is_constant: np.ndarray
    is_missing: np.ndarray
    is_skewed: np.ndarray


class _Estimates(NamedTuple):
    """The means from one set of points, for each output.

    Attributes:
        first_order, total: the partial variances, for each parameter.
        variance, fourth: the central moments of the output.
    """

    first_order: np.ndarray
    total: np.ndarray
    variance: np.ndarray
    fourth: np.ndarray


def sobol_indices(
    model: Callable[[np.ndarray], np.ndarray],
    parameters: int,
    samples: int,
    confidence: float,
    seed: int,
    floor: np.ndarray | float = 0.0,
    skips: bool = False,
) -> Indices:
    """Estimate indices by the formulas of Saltelli and others (2010), with their intervals.

    Args:
        model: Maps points of the unit cube, of shape (parameters, n), to values (outputs, n).
        parameters: The dimension of the cube.
        samples, confidence, seed: As for `sobol`.
        floor: An output counts as constant if it varies by less than this.
        skips: Whether values that are NaN are left out, or else make their output missing.
    """
    from scipy import stats

    seed = as_count("seed", seed, 0)
    if samples & (samples - 1):
        raise ValueError(f"samples = {samples} must be a power of two")
    if not 0 < confidence < 1:
        raise ValueError(f"confidence = {confidence} is outside (0, 1)")
    sets, unit = [], None
    is_constant: Values = np.True_
    is_missing: Values = np.False_
    with stage("sampling", _REPLICATES) as progress:
        for rng in np.random.default_rng(seed).spawn(_REPLICATES):
            values = _evaluated(
                model, stats.qmc.Sobol(2 * parameters, bits=64, rng=rng).random(samples).T
            )
            is_missing = is_missing | (np.isinf(values) if skips else ~np.isfinite(values)).any(
                (1, 2)
            )
            values = np.where(np.isfinite(values), values, np.nan)
            greatest, least = (f.reduce(values, (1, 2)) for f in (np.fmax, np.fmin))
            size = np.fmax(abs(greatest), abs(least))
            # Rounding error has a variance too, but no parameter accounts for it.
            is_constant = is_constant & ~(greatest - least > 1e-12 * size + floor)
            if unit is None:  # in which the squares neither underflow nor overflow
                unit = np.where(size > 0, size, 1.0)[:, None, None]
            sets.append(_estimates(values / unit))
            progress.done += 1
    estimates = _Estimates(*map(np.array, zip(*sets, strict=True)))
    is_missing = is_missing | np.isnan(estimates.first_order).any((0, 2))

    # Quasi-random points are not independent, so a bootstrap would overstate the error.
    width = stats.t.ppf((1 + confidence) / 2, _REPLICATES - 1) * (_REPLICATES - 1) ** 0.5
    indices: dict[str, np.ndarray] = {}
    with np.errstate(all="ignore"):
        for kind in _KINDS:
            shares = np.where((is_constant | is_missing)[:, None], np.nan, getattr(estimates, kind))
            variances = estimates.variance[..., None]
            mean = shares.sum(0) / variances.sum(0)
            half = width * ((shares.sum(0) - shares) / (variances.sum(0) - variances)).std(0)
            indices |= {kind: mean, f"{kind}_low": mean - half, f"{kind}_high": mean + half}
        kurtosis = estimates.fourth.mean(0) / estimates.variance.mean(0) ** 2
    return Indices(indices, is_constant, is_missing, kurtosis > _MOST_KURTOSIS * samples**0.5)


def _evaluated(model: Callable[[np.ndarray], np.ndarray], points: np.ndarray) -> np.ndarray:
    """Evaluate two sets of points, A and B, and then A with each parameter taken from B in turn.

    The result has the shape (outputs, 2 + parameters, samples).
    """
    first, second = np.split(points, 2)
    mixed = [np.where(row[:, None], second, first) for row in np.eye(len(first), dtype=bool)]
    values = model(np.hstack([first, second, *mixed]))
    return values.reshape(len(values), 2 + len(first), -1)


def _estimates(values: np.ndarray) -> _Estimates:
    """Form the means of one set of values, leaving out any that are NaN."""

    def mean(x: np.ndarray, axis: int | Sequence[int]) -> np.ndarray:
        return np.nansum(x, axis) / (~np.isnan(x)).sum(axis)  # type: ignore[call-overload]

    with np.errstate(all="ignore"):
        values = values - mean(values[:, :2], (1, 2))[:, None, None]
        first, second, mixed = values[:, :1], values[:, 1:2], values[:, 2:]
        return _Estimates(
            first_order=mean(second * (mixed - first), 2),
            total=mean((first - mixed) ** 2, 2) / 2,
            variance=mean(values[:, :2] ** 2, (1, 2)),
            fourth=mean(values[:, :2] ** 4, (1, 2)),
        )


def _long_name(name: str) -> str:
    kind, _, end = name.rpartition("_")
    return _KINDS.get(name) or f"{end} end of the interval of the {_KINDS[kind]}"
