"""The homogeneous cooling state."""

from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..model.checks import require_choice, require_type, within
from ..model.coefficients import scaled_table
from ..model.cumulants import CUMULANTS, MASS, Matrix, cumulant_system, transform, transform_rows
from ..model.gas import Gas
from ..model.rates import EnergyBalance, temperature_ratio
from ..model.status import Status, first_that_applies, only_where
from ..solvers.backend import Sizes
from ..solvers.blocks import Kernel
from ..solvers.ensemble import Ensemble
from ..solvers.fusion import boundary
from ..solvers.relax import EQUATIONS
from .small_matrices import eigenvalues, least_eigenvalue, solve


class CoolingState(eqx.Module):
    """What `hcs` returns. Each field has the shape of the ensemble, then any axes of its own.

    Attributes:
        theta: T_r/T_t.
        zeta: the cooling rate over ν_M.
        mu_min: the slowest rate at which the cumulants relax; negative where they diverge.
        a20, a02, a11, a00: the stationary cumulants.
        status: one `Status` code for each member.
        rates: on request, all four rates in ascending order (real parts, for the printed M).
        A, M, L: on request, the matrices of A da/dτ + M a = -L.

    >>> irmm.hcs(irmm.Gas(0.8, 0.5), matrices=True).M.shape
    (4, 4)
    """

    theta: jax.Array
    zeta: jax.Array
    mu_min: jax.Array
    a20: jax.Array
    a02: jax.Array
    a11: jax.Array
    a00: jax.Array
    status: jax.Array
    rates: jax.Array | None = None
    A: jax.Array | None = None
    M: jax.Array | None = None
    L: jax.Array | None = None


def hcs(gas: Gas, equations: str = "exact", *, matrices: bool = False) -> CoolingState:
    """The scaled state that a freely cooling gas tends to.

    Below `beta0` the cumulants diverge, and are NaN. At β = -1 the results are those of smooth
    particles, and θ and `a02`, which the initial state decides, are NaN. At κ = 0 they are the
    limit κ → 0. `equations="printed"` changes only the rates. `matrices` asks for `rates`, `A`,
    `M` and `L` too.

    >>> state = irmm.hcs(irmm.Gas(0.8, 0.5))
    >>> print(f"{state.theta:.4f} {state.mu_min:.4f} {state.a20:.4f}")
    0.8578 0.1916 0.1342
    """
    solved = cooling(gas, equations, matrices).solve()
    for name in solved.keys() & {"A", "M"}:
        solved[name] = solved[name].reshape(*solved["status"].shape, 4, 4)
    return CoolingState(**solved)


def cooling(gas: Gas, equations: str = "exact", matrices: bool = False) -> Ensemble:
    """The problem that `hcs` solves."""
    require_type("gas", gas, Gas)
    require_choice("equations", equations, EQUATIONS)
    return Ensemble(_Cooling(equations == "printed", bool(matrices)), gas)


def relaxation_matrix(gas: Gas) -> tuple[Matrix, list[jax.Array]]:
    """A⁻¹M and A⁻¹L in the cooling state."""
    # Smooth particles exchange no energy, whereas β → -1 makes the spins feed the velocities.
    feeds = [jnp.where(gas.beta == -1, 0.0, x) for x in EnergyBalance.of(gas).feeds()]
    return cumulant_system(scaled_table(gas, *boundary(feeds)))


def hide_a02(decay: Matrix, smooth: jax.Array) -> Matrix:
    """For smooth particles a02 never changes. A rate faster than any other hides it."""
    rows = [list(row) for row in decay]
    rows[1][1] = jnp.where(smooth, 2.0, rows[1][1])
    return rows


@dataclass(frozen=True)
class _Cooling(Kernel):
    printed: bool
    matrices: bool

    sizes = Sizes(64, 512, 2**20)

    def __call__(self, prepared: Any, gas: Gas) -> dict[str, jax.Array]:
        smooth, balance = gas.beta == -1, EnergyBalance.of(gas)
        true_decay, offset = relaxation_matrix(gas)
        decay, offset = boundary((hide_a02(true_decay, smooth), offset))
        rated = transform_rows(MASS, decay) if self.printed else decay
        mu_min = least_eigenvalue(rated)

        theta, diverges = temperature_ratio(gas), mu_min <= 0
        found = {
            "theta": theta,
            "zeta": jnp.where(smooth, balance.trans, balance.cooling_rate()),
            "mu_min": mu_min,
        }
        for name, x in zip(CUMULANTS, solve(decay, offset), strict=True):
            found[name] = jnp.where(diverges | (smooth & (name == "a02")), jnp.nan, -x)
        if self.matrices:
            arbitrary = smooth[:, None] & (np.arange(4) == 3)[None]
            found["rates"] = jnp.where(arbitrary, jnp.nan, eigenvalues(rated))
            found["A"] = _flatten(np.eye(4) if self.printed else MASS, theta)
            found["M"] = _flatten(transform_rows(MASS, true_decay), theta)
            found["L"] = _flatten([transform(MASS, offset)], theta)

        valid = boundary(within(gas.domain()))
        status = first_that_applies(
            (~valid, Status.INVALID),
            (smooth, Status.ARBITRARY),
            (diverges, Status.DIVERGENT),
            (jnp.isinf(theta), Status.OVERFLOW),
        )
        return {name: only_where(valid, x) for name, x in found.items()} | {"status": status}


def _flatten(matrix: Any, like: jax.Array) -> jax.Array:
    return jnp.stack([jnp.full_like(like, x) for row in matrix for x in row], axis=-1)
