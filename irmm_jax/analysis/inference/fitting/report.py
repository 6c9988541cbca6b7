"""What a fit found, as numbers and in words."""

import json
from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from scipy import stats

from .data import Measurements
from .problem import Box
from .search import Minima, Residuals, profile

_CONFIDENCE = 0.95
_UNCONVERGED = "The search did not converge. Try more steps or starts, or other bounds."
_MISFIT = "The model does not fit within the errors, so the intervals are too narrow."


@dataclass(frozen=True, repr=False)
class Fit:
    """What `fit` returns. Printing it gives a report, and `irmm.plot` draws it.

    Attributes:
        estimates, stderr: by name. NaN for a parameter that the curves do not depend on.
        intervals: the 95% interval of each, from the profile of χ², cut at its bounds.
        correlation: a matrix, in the order of `estimates`.
        chi2, dof, p_value: the goodness of fit. `p_value` is NaN unless every curve had errors.
        converged: whether the search ended at a minimum. If not, the errors are NaN.
        undetermined: the parameters that the data do not determine, each with the reason.
        at_bound: the parameters that ended on a bound.
        data: the measured points, with the errors that were used.
        curves: `time`, and the eight outputs of the fitted model there.

    >>> run = irmm.relax(irmm.Gas(0.8, -1), irmm.State(), np.arange(1, 11))
    >>> found = irmm.fit({"time": run.times, "a20": run.a20}, ["alpha", "kappa"], beta=-1)
    >>> list(found.undetermined)
    ['kappa']
    """

    estimates: dict[str, float]
    stderr: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    correlation: np.ndarray
    chi2: float
    dof: int
    p_value: float
    converged: bool
    undetermined: dict[str, str]
    at_bound: tuple[str, ...]
    data: Measurements
    curves: dict[str, np.ndarray]

    @property
    def warnings(self) -> list[str]:
        """Every reason not to take the estimates at face value."""
        found = [] if self.converged else [_UNCONVERGED]
        found += [f"The data do not determine {x}: {why}." for x, why in self.undetermined.items()]
        found += [f"{x} ended on a bound, so its interval is approximate." for x in self.at_bound]
        return [*found, _MISFIT] if self.p_value < 1e-3 else found

    def to_dict(self) -> dict[str, Any]:
        """The report as data that JSON can hold, with None for NaN."""
        skipped = ("data", "curves")
        report = {x.name: getattr(self, x.name) for x in fields(self) if x.name not in skipped}
        report |= {"correlation": self.correlation.tolist(), "warnings": self.warnings}
        return json.loads(json.dumps(report), parse_constant=lambda _: None)

    def __repr__(self) -> str:
        lines = [f"{'parameter':<11}{'estimate':>12}{'std. error':>12}   95% interval"]
        for name, (low, high) in self.intervals.items():
            numbers = f"{self.estimates[name]:>12.6g}{self.stderr[name]:>12.2g}"
            lines.append(f"{name:<11}{numbers}   [{low:.6g}, {high:.6g}]")
        if len(self.estimates) > 1:
            lines += ["", "correlation" + "".join(f"{name:>12}" for name in self.estimates)]
            for name, row in zip(self.estimates, self.correlation, strict=True):
                lines.append(f"{name:<11}" + "".join(f"{x:>12.3f}" for x in row))
        goodness = f"chi-squared {self.chi2:.4g} with {self.dof} degrees of freedom"
        if np.isnan(self.p_value):
            goodness += "; errors were estimated from the residuals, so this tests nothing"
        else:
            goodness += f", p = {self.p_value:.2g}"
        return "\n".join([*lines, "", goodness, *self.warnings])


def assess(
    box: Box,
    measured: Measurements,
    error: np.ndarray,
    minima: Minima,
    residuals: Residuals,
    curves: dict[str, np.ndarray],
) -> Fit:
    """The uncertainties of the best of the minima."""
    best = minima.loss.argmin()
    point, chi2 = minima.point[best], float(minima.loss[best])
    dof, errors_given = len(error) - len(point), not np.isnan(measured.error).any()
    factor = stats.t.ppf((1 + _CONFIDENCE) / 2, np.inf if errors_given else dof)

    jacobian = residuals(minima.point)[1][best]
    _, singular, directions = np.linalg.svd(jacobian, full_matrices=False)
    flat = singular <= 1e-8 * singular.max()
    covariance = directions[~flat].T / singular[~flat] ** 2 @ directions[~flat]
    spread = np.sqrt(np.diag(covariance))
    blind = (abs(directions[flat]) > 1e-4).any(0)
    loose = 2 * factor * spread > 1
    # Other starts may have ended elsewhere, in a fit that the data cannot tell from this one.
    rivals = minima.point[minima.converged & (minima.loss < chi2 + factor**2)]
    split = (abs(rivals - point) > 3 * factor * spread + 1e-4).any(0)
    reasons = np.select(
        [blind, loose, split],
        [
            "the curves do not change with it, or only together with other parameters",
            "its interval is wider than its bounds",
            "a distinct value fits as well",
        ],
        "",
    )

    converged = bool(minima.converged[best])
    estimate = np.where(blind, np.nan, box.values(point))
    stderr = np.where(blind | (not converged), np.nan, spread * box.slopes(point))
    reach = point[None]
    if converged:
        reach = np.vstack([profile(residuals, point, covariance, factor), rivals])
    ends = np.where(np.isnan(stderr), np.nan, box.values(np.array([reach.min(0), reach.max(0)])))
    scale = np.where(np.isnan(stderr), np.nan, spread)

    def named(values: Iterable[Any]) -> dict[str, Any]:
        return dict(zip(box.names, values, strict=True))

    return Fit(
        estimates=named(estimate.tolist()),
        stderr=named(stderr.tolist()),
        intervals=named(zip(*(x.tolist() for x in ends), strict=True)),
        correlation=covariance / np.outer(scale, scale),
        chi2=chi2,
        dof=dof,
        p_value=float(stats.chi2.sf(chi2, dof)) if errors_given else np.nan,
        converged=converged,
        undetermined={name: str(reason) for name, reason in named(reasons).items() if reason},
        at_bound=tuple(name for name, x in named(point).items() if x in (0, 1)),
        data=Measurements(measured.output, measured.time, measured.value, error),
        curves=curves,
    )
