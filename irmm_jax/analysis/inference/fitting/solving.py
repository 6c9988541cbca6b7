"""The stages of a fit: the search, the error model, the intervals and the warnings."""

import numpy as np
from scipy import special

from ....backends.host.progress import stage
from ....core.status import Status
from ....model.grains.kinds import Mixture
from ....model.names import DEFAULTS
from ...parameters import gas_of
from .correlated import decorrelated, excess_variance
from .data import Measurements
from .diagnostics import autocorrelation, is_visible, other_minimum, warnings_for
from .grains import Packing, undetermined_by_sliding
from .problem import Model
from .report import Fit
from .search import Minima, Residuals, polish
from .uncertainty import uncertainties
from .weighting import SearchSettings, distinct, least_squares, weighted

_BEYOND = (
    "The fitted gas has large cumulants, where the closure is unreliable; compare with simulate."
)
# Beyond these, what is left after whitening is a smooth misfit, and no random walk.
_MAX_AUTOCORRELATION, _MOST_EXCESS = 0.5, 6.0


def solve(
    model: Model,
    measured: Measurements,
    search: SearchSettings,
    lab: bool,
    packing: Packing,
    mixture: Mixture,
) -> Fit:
    """Fit the model to the measurements, and report on the result."""
    minima, used = least_squares(model, measured, search, relative=lab)
    if not np.isfinite(minima.loss).any():
        raise ValueError("no start within the bounds is a possible state; narrow the bounds")
    errors_given, dof = (
        not np.isnan(measured.error).any(),
        len(used.value) - len(model.bounds.names),
    )
    independent = weighted(model, used)
    residual, jacobian = (x[0] for x in independent(minima.best[None]))
    residuals, chi2 = -residual, float(minima.loss.min())
    p_value = float(special.chdtrc(dof, chi2)) if errors_given else np.nan

    with stage("finding the intervals"):
        correlated = _with_correlations(model, used, minima, (residual, jacobian), search.steps)
        whitened, minima = correlated or (independent, minima)
        fields = uncertainties(model.bounds, minima, whitened, dof, errors_given and not correlated)
    if measured.earliest().get("theta") == 0:  # which is where it belongs
        fields["at_bound"] = tuple(name for name in fields["at_bound"] if name != "theta")

    warnings = tuple(mixture.warnings())
    if fields["converged"]:
        warnings += warnings_for(model, used, residuals, p_value, bool(correlated))
        warnings += tuple(other_minimum(model.bounds, minima))
    times = np.unique(np.linspace(model.start, measured.time.max(), 201))
    curves, backend, status = model.curves(minima.best, times)
    parameters = model.parameters(minima.best)
    warnings += (_BEYOND,) * (status == Status.UNCERTAIN)
    warnings += tuple(packing.warnings(parameters, vars(model)))
    if "beta" in model.bounds.names:
        gas = gas_of(parameters, vars(model))
        fields["undetermined"] |= undetermined_by_sliding(gas, curves["theta"][-1], model.model)
    return Fit(
        **fields,
        chi2=chi2,
        dof=dof,
        p_value=p_value,
        data=used,
        curves={"time": times} | curves,
        residuals=-independent(minima.best[None])[0][0] if correlated else residuals,
        settings=_settings(model),
        backend=backend,
        doubts=warnings,
        correlated=bool(correlated),
    )


def _with_correlations(
    model: Model,
    used: Measurements,
    minima: Minima,
    at_best: tuple[np.ndarray, np.ndarray],
    steps: int,
) -> tuple[Residuals, Minima] | None:
    """Return the whitened residuals and their minima, if the errors persist like a random walk.

    `at_best` holds the weighted residuals and their Jacobian at the best of `minima`.
    """
    if not (minima.converged[minima.loss.argmin()] and is_visible(used, at_best[0], fraction=1e-4)):
        return None
    whitened = decorrelated(weighted(model, used), used, at_best, model.clock == "physical")
    if whitened is None:
        return None
    minima = polish(whitened, distinct(minima), steps, every=True)
    rest = whitened(minima.best[None])[0][0]
    excess = excess_variance(used, rest, len(model.bounds.names))
    if autocorrelation(used, rest) > _MAX_AUTOCORRELATION or excess > _MOST_EXCESS:
        return None
    # The intervals rest on slow fluctuations, which may be larger than the quick ones suggest.
    factor = max(excess, 1.0) ** 0.5

    def widened(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        residual, jacobian = whitened(points)
        return residual / factor, jacobian / factor

    return widened, polish(widened, minima.point, steps)


def _settings(model: Model) -> dict[str, float | str]:
    """Return the options of the model, and the parameters that were held."""
    held = {"kappa": DEFAULTS["kappa"], **model.fixed}
    settings = {name: getattr(model, name) for name in ("augmented", "clock", "start")}
    settings |= {} if model.model == "maxwell" else {"model": model.model}
    return settings | {name: x for name, x in held.items() if name not in model.bounds.names}
