"""Local sensitivities: the Jacobian of a calculation, wrapped as another calculation."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from ...backends.ensemble import Ensemble
from ...backends.kernel import Kernel
from ...core.checks import (
    Values,
    as_names,
    as_reusable,
    frozen,
    is_traced,
    namespace,
    require_choice,
)
from ...model.driving.protocols import varies
from ...model.names import GAS, RATES, Named
from ..calculations import Arguments, Axes, Calculation, calculation_named
from ..catalogue import differentiable_calculations
from ..own import own_calculation
from ..parameters import rates_in


class _Jacobians(NamedTuple):
    """Ensembles with the inputs to differentiate by, and the requested outputs."""

    problems: Sequence[tuple[Ensemble, Named]]
    wanted: tuple[str, ...]
    errors: Named = MappingProxyType({})

    @property
    def kernel(self) -> Kernel:
        return self.problems[0][0].kernel

    def on(self, backend: str) -> "_Jacobians":
        return self._replace(problems=[(x.on(backend), inputs) for x, inputs in self.problems])

    def chosen_backend(self, size: int) -> str:
        return self.problems[0][0].chosen_backend(size)


Subject = str | Callable[..., Any]  # of a study: a calculation's name, or a user's function
SENSITIVITY_OPTIONS = ("of", "wrt", "elasticity")


def smooth_calculation(of: Subject, outputs: tuple[str, ...] | None = None) -> Calculation:
    """Return the subject of a study, which must have derivatives."""
    if callable(of):
        return own_calculation(of)
    require_choice("of", of, differentiable_calculations())
    return calculation_named(of, outputs)


def differentiated(
    base: Calculation,
    wrt: str | Iterable[str] | None,
    outputs: tuple[str, ...] | None = None,
    elasticity: bool = False,
) -> Calculation:
    """Return the calculation of outputs y and of ∂y/∂p or (p/y) ∂y/∂p, for parameters p."""
    require_choice("elasticity", elasticity, (False, True))
    if wrt is None:
        wrt = [name for name in GAS if name in base.parameters]
    varied = as_names(wrt, base.parameters or as_reusable(wrt) or (), f"a parameter of {base.name}")
    d = "dln" if elasticity else "d"

    def complete(given: Named) -> Arguments:
        others = {name: x for name, x in given.items() if name not in SENSITIVITY_OPTIONS}
        parameters, options = base.complete(others)
        return parameters, options | {
            "of": base.name,
            "wrt": list(varied),
            "elasticity": bool(elasticity),
        }

    def wanted_for(given: Named) -> tuple[str, ...]:
        return base.studied(outputs, {**dict.fromkeys(varied), **given})

    def names(given: Named) -> tuple[str, ...]:
        wanted = wanted_for(given)
        return (*wanted, *(f"{d}_{y}_{d}_{p}" for y in wanted for p in varied))

    def axes_of(given: Named, name: str) -> Axes:
        sources = {f"{d}_{y}_{d}_{p}": y for y in wanted_for(given) for p in varied}
        return base.axes_of(given, sources.get(name, name))

    def pose(parameters: Named, options: Named) -> _Jacobians:
        for name, rate in rates_in({}, options).items():
            if name in varied and varies(rate):
                raise ValueError(f"{name} varies in time, so it is not one parameter")
        idle = () if base.is_own else set(RATES) & set(varied)
        given = {
            name: _own_leaf(x) for name, x in (dict.fromkeys(idle, 0.0) | dict(parameters)).items()
        }
        groups = [(given, [name for name in varied if name in given])]
        for name in set(varied) - given.keys():
            if base.is_own or not name.endswith("a02"):
                raise ValueError(f"a derivative with respect to {name} needs a value of it")
            # For the other derivatives, a02 goes on following the spin.
            maxwellian = -2 / 5 * given[name.replace("a02", "spin")] ** 2
            groups.append((given | {name: _own_leaf(maxwellian)}, [name]))
        problems = [
            (base.pose(p, options), {x: p[x] for x in targets}) for p, targets in groups if targets
        ]
        return _Jacobians(problems, wanted_for({**parameters, **options}))

    def solve(posed: _Jacobians) -> Named:
        problems, wanted, _ = posed
        derivatives: dict[str, Values] = {}
        for ensemble, inputs in problems:
            solved, columns = ensemble.jacobian(list(inputs.values()))
            derivatives |= base.unpack(solved)
            unpacked = list(map(base.unpack, columns))
            for y in wanted:
                slopes = _masked(
                    [column[y] for column in unpacked], derivatives[y], derivatives["status"]
                )
                for (p, x), slope in zip(inputs.items(), slopes, strict=True):
                    derivatives[f"{d}_{y}_{d}_{p}"] = (
                        _elasticity(slope, x, derivatives[y]) if elasticity else slope
                    )
        return derivatives

    fields: dict[str, Any] = {"outputs": names, "pose": pose, "solve": solve, "unpack": dict}
    return replace(base, name="sensitivity", complete=complete, axes_of=axes_of, **fields)


def _own_leaf(x: Values) -> Values:
    """Copy a parameter, so that it is a leaf of its own among a member's inputs."""
    return x * 1.0 if is_traced(x) else frozen(x)


def with_errors(base: Calculation, uncertain: tuple[str, ...]) -> Calculation:
    """Extend a calculation to propagate independent errors of these parameters to its outputs.

    The errors of the parameters are further parameters, named like `alpha_error`.
    """
    slopes = differentiated(base, uncertain)

    def names(given: Named) -> tuple[str, ...]:
        return (*base.outputs(given), *(f"{y}_stderr" for y in base.studied(None, given)))

    def pose(parameters: Named, options: Named) -> _Jacobians:
        errors = {name: parameters[f"{name}_error"] for name in uncertain}
        return slopes.pose(parameters, options)._replace(errors=errors)

    def solve(posed: _Jacobians) -> Named:
        results_by_name = dict(slopes.solve(posed))
        for y in posed.wanted:
            value = results_by_name[y]
            xp, error = namespace(value), 0.0
            for p, x in posed.errors.items():
                error = xp.hypot(
                    error, xp.where(x == 0, 0, results_by_name[f"d_{y}_d_{p}"].T * x).T
                )
            results_by_name[f"{y}_stderr"] = xp.where(xp.isfinite(value), error, np.nan).astype(
                value.dtype
            )
        return results_by_name

    def axes_of(given: Named, name: str) -> Axes:
        return base.axes_of(
            given, name if name in base.outputs(given) else name.removesuffix("_stderr")
        )

    return replace(base, outputs=names, axes_of=axes_of, pose=pose, solve=solve, unpack=dict)


def _masked(slopes: list[Values], value: Values, status: Values) -> list[Values]:
    """Set the derivatives to NaN where the value is not finite."""
    xp = namespace(value)
    slopes, value = [xp.asarray(x) for x in slopes], xp.asarray(value)
    # A curve that has not failed can be NaN only from its start, so most need no pass.
    is_curve = not is_traced(value) and value.ndim > np.ndim(status)
    if is_curve and not (np.any(np.asarray(status)) or np.isnan(value[..., 0]).any()):
        return slopes
    return [xp.where(xp.isfinite(value), x, np.nan) for x in slopes]


def _elasticity(slope: Values, parameter: Values, value: Values) -> Values:
    """Convert a derivative to an elasticity, which is NaN where the output is zero."""
    xp = namespace(value)
    value = xp.asarray(value)
    parameter = parameter.reshape(parameter.shape + (1,) * (value.ndim - parameter.ndim))
    zero = abs(value) < 100 * np.finfo(value.dtype).eps * abs(slope)
    with np.errstate(divide="ignore", invalid="ignore"):
        return xp.where(zero | (value == 0), np.nan, slope * parameter / value).astype(value.dtype)
