"""The errors and intervals of the best fit."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import special

from .bounds import SCALES, Bounds
from .search import Minima, Residuals, profile

_CONFIDENCE = 0.95


def uncertainties(
    bounds: Bounds, minima: Minima, residuals: Residuals, dof: int, errors_given: bool
) -> dict[str, Any]:
    """Compute a `Fit`'s estimates, intervals, standard errors and undetermined parameters."""
    best = minima.loss.argmin()
    point, chi2, converged = minima.point[best], minima.loss[best], bool(minima.converged[best])
    level = (1 + _CONFIDENCE) / 2
    factor = special.ndtri(level) if errors_given else special.stdtrit(dof, level)

    _, singular, directions = np.linalg.svd(residuals(point[None])[1][0], full_matrices=False)
    flat = singular <= 1e-8 * singular.max()
    covariance = directions[~flat].T / singular[~flat] ** 2 @ directions[~flat]
    spread, is_unidentifiable = np.sqrt(np.diag(covariance)), (abs(directions[flat]) > 1e-4).any(0)
    unknown = is_unidentifiable | (not converged)

    span = (
        profile(residuals, point, chi2, covariance, factor) if converged else np.array([point] * 2)
    )
    # Other starts may have ended elsewhere, in a fit that the data cannot tell from this one.
    rivals = minima.point[minima.converged & (minima.loss < chi2 + factor**2) & converged]
    margin = 0.1 * np.ptp(span, axis=0) + 1e-4
    split = ((rivals < span[0] - margin) | (rivals > span[1] + margin)).any(0)
    reach = np.vstack([span, rivals, point])
    low, high = reach.min(0), reach.max(0)
    is_unbounded = (
        np.isin(bounds.names, SCALES)
        & (((low == 0) & (bounds.low > 0)) | (high == 1))
        & (point % 1 > 0)
    )
    reasons = np.select(
        [is_unidentifiable, high - low > 0.75, split, is_unbounded & converged],
        [
            "the curves do not change with it, or only together with other parameters",
            "most values within its bounds fit as well",
            "a distinct value fits as well",
            "its interval ends only at a bound of the search",
        ],
        "",
    )

    estimate, ends = bounds.values(point), bounds.values(np.array([low, high]))
    stderr, longer = spread * bounds.slopes(point), abs(ends - estimate).max(0) / factor
    stderr = np.where((stderr < longer / 1.3) | (stderr > longer * 1.3), longer, stderr)
    scale = np.where(unknown, np.nan, spread)

    def named(values: Iterable[Any]) -> dict[str, Any]:
        return dict(zip(bounds.names, values, strict=True))

    return dict(
        estimates=named(np.where(is_unidentifiable, np.nan, estimate).tolist()),
        stderr=named(np.where(unknown, np.nan, stderr).tolist()),
        intervals=named(map(tuple, np.where(unknown, np.nan, ends).T.tolist())),
        correlation=covariance / np.outer(scale, scale),
        converged=converged,
        undetermined={name: str(reason) for name, reason in named(reasons).items() if reason},
        at_bound=tuple(
            name
            for name, x in named(np.where(is_unidentifiable, 0.5, point)).items()
            if x in (0, 1)
        ),
    )
