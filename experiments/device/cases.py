"""What is timed on a device. Every result has the members along its first axis."""

from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import irmm_jax as irmm
from irmm_jax.core.internals import is_x64

from ..benchmark.own import thermostat
from ..benchmark.peers import plain_diffrax
from ..benchmark.problem import TIMES, ensemble, outputs

_HEATING = irmm.Heating(0.2, 0.05)
_CURVES = 8 * len(TIMES)
_TIGHT = 1e-12  # the tolerance of a reference
_COLUMNS = 32  # of a scan's grid

Call = Callable[[], Any]


class Case(NamedTuple):
    """One row of the report.

    Attributes:
        ours: gives the call for a number of members and a back end.
        theirs: gives the same through Diffrax, for a number of members.
        reference: computes, for an ensemble of one size, about so many of its first members.
        numbers: how many one member's result has.
        ends_on_host: whether the results are brought to the host.
    """

    ours: Callable[[int, str], Call]
    theirs: Callable[[int], Call]
    reference: Callable[[int, int], Any]
    numbers: int
    ends_on_host: bool = False


def _tolerance() -> float:
    return 1e-9 if is_x64() else 1e-5


def _jitted(function: Callable, size: int) -> Call:
    """Return a call of a function of a gas and a state, whose inputs lie on the device."""
    return partial(jax.jit(function), *jax.tree.map(jnp.asarray, ensemble(size)))


def _of_ensemble(ours: Callable, theirs: Callable, numbers: int) -> Case:
    """Make a case of functions of a gas and a state. Ours takes a back end and `is_tight` first."""
    return Case(
        lambda size, backend: _jitted(partial(ours, backend, False), size),
        lambda size: _jitted(theirs, size),
        lambda _, few: ours("llvm", True, *ensemble(few)),
        numbers,
    )


def _relaxed(heating: Any, backend: str, is_tight: bool, *members: Any) -> Any:
    options: dict[str, Any] = {}
    if heating:
        options = dict(heating=heating, clock="physical", rtol=_TIGHT if is_tight else None)
    return outputs(irmm.relax(*members, TIMES, backend=backend, **options))


def _by_diffrax(heating: Any, *members: Any, **options: Any) -> Any:
    return outputs(plain_diffrax(TIMES, _tolerance(), heating, **options)(*members))


def _jacobian(function: Callable, gas: irmm.Gas, state: irmm.State) -> Any:
    """Return the derivatives of every member with respect to α, β and κ, and then the values."""

    def moved(step: jax.Array) -> Any:
        grains = irmm.Gas(gas.alpha + step[0], gas.beta + step[1], gas.kappa + step[2])
        return (function(grains, state),) * 2

    return jax.jacfwd(moved, has_aux=True)(jnp.zeros(3))


def _controlled(by: Any, tolerance: float, gas: irmm.Gas, _: irmm.State) -> jax.Array:
    one = partial(thermostat, 4, irmm.State(theta=2, spin=0.2), by, tolerance, (0.5, 0.2))
    return jax.vmap(one)((gas.alpha, gas.beta, gas.kappa))


def _our_thermostat(backend: str, is_tight: bool, *members: Any) -> jax.Array:
    by = SimpleNamespace(diffeqsolve=partial(irmm.diffeqsolve, backend=backend))
    return _controlled(by, _TIGHT if is_tight else _tolerance(), *members)


def _grid(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the values of α and β for a scan of about this size."""
    return np.linspace(0.1, 1, max(size // _COLUMNS, 2)), np.linspace(-0.9, 1, _COLUMNS)


def _scanned(alpha: np.ndarray, beta: np.ndarray, backend: str) -> dict[str, np.ndarray]:
    precision = "float64" if is_x64() else "float32"
    data = irmm.scan(
        "relax", alpha=alpha, beta=beta, times=TIMES, backend=backend, precision=precision
    )
    return {name: x.values for name, x in outputs(data).items()}


def _scan_by_diffrax(size: int) -> Call:
    alpha, beta = np.meshgrid(*_grid(size), indexing="ij")
    solve = jax.jit(partial(_by_diffrax, None))

    def call() -> dict[str, np.ndarray]:
        curves = jax.device_get(solve(irmm.Gas(alpha.ravel(), beta.ravel()), irmm.State()))
        return {name: x.reshape(*alpha.shape, -1) for name, x in curves.items()}

    return call


def _scan_reference(size: int, few: int) -> dict[str, np.ndarray]:
    alpha, beta = _grid(size)
    return _scanned(alpha[: max(few // _COLUMNS, 2)], beta, "llvm")


_FORWARD = partial(_by_diffrax, None, adjoint=diffrax.ForwardMode())
CASES: dict[str, dict[str, Case]] = {
    "relax": {
        "`relax`": _of_ensemble(partial(_relaxed, None), partial(_by_diffrax, None), _CURVES)
    },
    "heated": {
        "heated": _of_ensemble(partial(_relaxed, _HEATING), partial(_by_diffrax, _HEATING), _CURVES)
    },
    "Jacobian": {
        "Jacobian": _of_ensemble(
            lambda on, tight, *members: _jacobian(partial(_relaxed, None, on, tight), *members),
            partial(_jacobian, _FORWARD),
            4 * _CURVES,
        )
    },
    "diffeqsolve": {
        "a PI thermostat": _of_ensemble(
            _our_thermostat, lambda *x: _controlled(diffrax, _tolerance(), *x), 2 * _CURVES
        )
    },
    "scan": {
        "`scan`": Case(
            lambda size, backend: partial(_scanned, *_grid(size), backend),
            _scan_by_diffrax,
            _scan_reference,
            _CURVES,
            ends_on_host=True,
        )
    },
}
