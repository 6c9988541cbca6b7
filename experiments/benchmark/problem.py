"""The benchmark's ensemble, and its measure of error."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

import irmm_jax as irmm
from irmm_jax.model.names import OUTPUTS

TIMES = np.linspace(0, 50, 26)
LOG_TIMES = np.geomspace(0.01, 50, 26)


def ensemble(size: int) -> tuple[irmm.Gas, irmm.State]:
    """Maxwellians, uniform in α, β, κ, log θ and X. A smaller one is the start of a larger."""
    low, high = [0.1, -0.9, 0.1, -1, 0], [1, 1, 2 / 3, 1, 0.5]
    points = np.random.default_rng(0).uniform(low, high, (size, 5))
    alpha, beta, kappa, log_theta, spin = points.T.copy()
    return irmm.Gas(alpha, beta, kappa), irmm.State(theta=10**log_theta, spin=spin)


def columns(gas: irmm.Gas, state: irmm.State) -> dict[str, np.ndarray]:
    """The members' parameters as the columns of a table of points."""
    return dict(alpha=gas.alpha, beta=gas.beta, kappa=gas.kappa, theta=state.theta, spin=state.spin)


def coinciding(size: int) -> tuple[irmm.Gas, irmm.State]:
    """Members that all need the matrix exponential: at β₀, at β = -1 and at α = β = 1 in turn."""
    (gas, state), kind = ensemble(size), np.arange(size) % 3
    beta = np.choose(kind, [np.asarray(irmm.beta0(gas.alpha, gas.kappa)), -1, 1])
    return irmm.Gas(np.where(kind == 2, 1, gas.alpha), beta, gas.kappa), state


def outputs(run: Any) -> dict[str, Any]:
    """The eight outputs of a run or of a peer."""
    if isinstance(run, Mapping):  # a dataset names a curve thus if its initial value varies
        return {name: run.get(f"{name}_t", run[name]) for name in OUTPUTS}
    return {name: getattr(run, name) for name in OUTPUTS}


def loss(run: Any) -> jax.Array:
    """The sum of the squares of all outputs, whose gradient is timed."""
    return sum((x**2).sum() for x in outputs(run).values())


def error(run: Any, exact: dict[str, np.ndarray]) -> float:
    """The largest |x - ref| / (|ref| + 0.001), over the members that `run` has."""
    pairs = [(np.asarray(x), exact[name][: len(x)]) for name, x in outputs(run).items()]
    return float(np.max([np.max(abs(x - ref) / (abs(ref) + 1e-3)) for x, ref in pairs]))
