"""The result of a fit, and its printed report."""

import json
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from .data import Measurements

_UNCONVERGED = "The search did not converge. Try more steps or starts, or other bounds."


@dataclass(frozen=True, repr=False)
class Fit:
    """The result of `fit`. Printing it gives a report, and `irmm.plot` draws it.

    Attributes:
        estimates, stderr: by name. NaN for a parameter that the curves do not depend on. Where χ²
            is far from a parabola, the error is taken from the interval's longer side.
        intervals: the 95% interval of each, from the profile of χ², cut at its bounds.
        correlation: a matrix, in the order of `estimates`.
        chi2, dof, p_value: the goodness of the best fit that takes the rows as independent.
            `p_value` is NaN unless every curve had errors.
        correlated: whether the errors persist from row to row, as a small gas's fluctuations do.
            The estimates and intervals are then those of generalised least squares.
        converged: whether the search ended at a minimum. If not, the errors are NaN.
        undetermined: the parameters that the data do not determine, each with the reason.
        at_bound: the parameters that ended on a bound.
        data: the measured points, with the errors that were used.
        residuals: those points less the model, over their errors.
        curves: `time`, and the eight outputs of the fitted model there.
        settings: the clock, the start, the model and the parameters that were held.
        maxwell_alpha, grain_alpha: α as the plain model has it and as hard spheres have it, each
            with its standard error. One is the estimate itself.
        backend: what ran the model.
        doubts: the warnings about the model and its settings; `warnings` has these and all others.

    Examples:
        >>> run = irmm.relax(irmm.Gas(0.8, -1), irmm.State(), np.arange(1, 11))
        >>> result = irmm.fit({"time": run.times, "a20": run.a20}, ["alpha", "kappa"], beta=-1)
        >>> list(result.undetermined)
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
    residuals: np.ndarray
    settings: dict[str, Any]
    backend: str
    doubts: tuple[str, ...]  # about the model and its settings
    correlated: bool = False

    @property
    def maxwell_alpha(self) -> tuple[float, float]:
        """α of the plain Maxwell model; NaN if the grains dissipate more than any such gas."""
        return self._alpha(1, 0) if not self._is_of_grains else self._alpha(2, -1)

    @property
    def grain_alpha(self) -> tuple[float, float]:
        """The coefficient of restitution that one would measure on two grains."""
        return self._alpha(1, 0) if self._is_of_grains else self._alpha(0.5, 0.5)

    @property
    def _is_of_grains(self) -> bool:
        """Whether the fitted α is the grains' own."""
        return self.settings["augmented"] or "model" in self.settings

    def _alpha(self, slope: float, offset: float) -> tuple[float, float]:
        """Return √(slope·α² + offset) and its error, which converts by 1 - α_M² = 2(1 - α²)."""
        alpha = self.estimates.get("alpha", self.settings.get("alpha", np.nan))
        error = self.stderr.get("alpha", 0.0)
        if not offset:
            return alpha, error
        other = (slope * alpha**2 + offset) ** 0.5 if slope * alpha**2 + offset > 0 else np.nan
        return other, error * slope * alpha / other

    @property
    def warnings(self) -> list[str]:
        """Every reason not to take the estimates at face value."""
        messages = [] if self.converged else [_UNCONVERGED]
        messages += [
            f"The data do not determine {x}: {why}." for x, why in self.undetermined.items()
        ]
        messages += [
            f"{x} ended on a bound, so its interval is approximate." for x in self.at_bound
        ]
        return messages + list(self.doubts)

    def to_dict(self) -> dict[str, Any]:
        """Return the report as JSON-serialisable data, with None for NaN."""
        skipped = ("data", "curves", "residuals", "doubts")
        report = {x.name: getattr(self, x.name) for x in fields(self) if x.name not in skipped}
        report |= {"correlation": self.correlation.tolist(), "warnings": self.warnings}
        report |= {"maxwell_alpha": self.maxwell_alpha, "grain_alpha": self.grain_alpha}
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
        return "\n".join([*lines, "", *self._meaning(), goodness, *self.warnings])

    def _meaning(self) -> list[str]:
        settings = self.settings
        clock = (
            "the physical clock" if settings["clock"] == "physical" else "the clock of collisions"
        )
        model = settings.get("model", "augmented" if settings["augmented"] else "plain")
        held = ", ".join(
            f"{x} = {y:g}" for x, y in settings.items() if x not in ("clock", "augmented", "model")
        )
        lines = [f"The {model} model on {clock}, with {held}."]
        if self.correlated:
            lines.append("The fluctuations persist from row to row, and the errors allow for that.")
        if (
            self._is_of_grains
            and "beta" in self.estimates
            and "friction" not in (*settings, *self.estimates)
        ):
            lines.append(
                "If the contacts slide, beta is only an effective value; --friction models that."
            )
        if np.isfinite(self.estimates.get("alpha", np.nan)) and "model" not in settings:
            maxwell, grains = (
                f"{x:.4g} ± {dx:.2g}" for x, dx in (self.maxwell_alpha, self.grain_alpha)
            )
            maxwell = "beyond its range" if np.isnan(self.maxwell_alpha[0]) else maxwell
            lines.append(
                f"alpha is the grains' own, {grains}; the Maxwell alpha is {maxwell}."
                if settings["augmented"]
                else f"alpha is the Maxwell alpha, {maxwell}; the grains' own is {grains}."
            )
        return lines
