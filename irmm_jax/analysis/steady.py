"""The steady state of a gas heated at constant rates."""

from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from ..model.checks import Range, require, require_choice, require_type, within
from ..model.coefficients import scaled_table
from ..model.cumulants import CUMULANTS, cumulant_system
from ..model.gas import Gas
from ..model.heating import CLOCKS, Heating
from ..model.rates import EnergyBalance
from ..model.state import ANISOTROPIC, State
from ..model.status import Status, first_that_applies, only_where
from ..solvers.blocks import Kernel
from ..solvers.ensemble import Ensemble
from ..solvers.fusion import boundary
from ..solvers.results import Curves
from .cooling import hide_a02
from .small_matrices import least_eigenvalue, solve


class SteadyState(Curves):
    """What `steady_state` returns: the eight outputs, without an axis of time.

    Attributes:
        mu_min: the slowest rate, per collision, at which the cumulants relax.
        status: one `Status` code for each member.
        state: the same moments as a `State`, from which a run can start.

    >>> gas, heating = irmm.Gas(0.7, 0), irmm.Heating(0.2, 0.05)
    >>> steady = irmm.steady_state(gas, heating)
    >>> run = irmm.relax(gas, steady.state, [10], heating=heating)
    >>> bool(np.isclose(run.a20[0], steady.a20))
    True
    """

    mu_min: jax.Array
    status: jax.Array
    state: State


def steady_state(gas: Gas, heating: Heating, clock: str = "collisions") -> SteadyState:
    """The state in which collisions dissipate what constant `heating` puts in.

    Where nothing dissipates the heat there is none, and the outputs are NaN. Smooth particles
    without rotational heating have steady velocities, but their spins stay as they began.

    >>> print(f"{irmm.steady_state(irmm.Gas(0.5, -1), irmm.Heating(trans=0.25)).temp_trans:.3f}")
    2.000
    """
    return SteadyState(**steadiness(gas, heating, clock).solve())


def steadiness(gas: Gas, heating: Heating, clock: str = "collisions") -> Ensemble:
    """The problem that `steady_state` solves."""
    require_type("gas", gas, Gas)
    require_type("heating", heating, Heating)
    require_choice("clock", clock, CLOCKS)
    if not heating.is_constant:
        raise ValueError("a steady state needs constant heating, not a schedule or a function")
    members = _Members(gas, heating.trans, heating.rot)
    require(members.domain())
    return Ensemble(_Steady(clock == "physical"), members)


class _Members(eqx.Module):
    gas: Gas
    heat_trans: Any
    heat_rot: Any

    def domain(self) -> list[Range]:
        heat, reason = self.heat_trans + self.heat_rot, "an unheated gas has a cooling state (hcs)"
        return [
            *self.gas.domain(),
            Range("heat_trans", self.heat_trans, 0),
            Range("heat_rot", self.heat_rot, 0),
            Range("the total heating", heat, 0, reason=reason, open_below=True),
        ]


@dataclass(frozen=True)
class _Steady(Kernel):
    physical: bool

    def __call__(self, prepared: Any, members: _Members) -> dict[str, Any]:
        gas, heat_trans, heat_rot = members.gas, members.heat_trans, members.heat_rot
        trans, rot, exchange = EnergyBalance.of(gas)
        frozen = (rot + exchange == 0) & (heat_rot == 0)  # T_r keeps its initial value
        rot = jnp.where(frozen, 1.0, rot)
        loss = trans * rot + exchange * (trans + rot)
        temp_trans = ((rot + exchange) * heat_trans + exchange * heat_rot) / loss
        temp_rot = ((trans + exchange) * heat_rot + exchange * heat_trans) / loss

        def feed(heat: jax.Array, own: jax.Array, other: jax.Array, drain: jax.Array) -> Any:
            """The rates at which noise and the other mode sustain one; at T = 0, their limits."""
            safe = jnp.where(own > 0, own, 1.0)
            return heat / (3 * safe), jnp.where(own > 0, exchange * other / safe, drain)

        noise_trans, to_trans = feed(heat_trans, temp_trans, temp_rot, trans)
        noise_rot, to_rot = feed(heat_rot, temp_rot, temp_trans, jnp.where(frozen, 0.0, rot))
        heaters = {"heat_trans": noise_trans, "heat_rot": noise_rot}
        decay, offset = cumulant_system(scaled_table(gas, to_trans, to_rot), heaters)
        smooth = gas.beta == -1
        decay, offset = boundary((hide_a02(decay, smooth), offset))

        # With ν_M = √T_t the heat of a collision is less by that factor.
        scale = temp_trans ** (-1 / 3) if self.physical else 1.0
        found = {
            "temp_trans": scale * temp_trans,
            "temp_rot": only_where(~frozen, scale * temp_rot),
            "theta": only_where(~frozen, temp_rot / temp_trans),
            "spin": only_where(~smooth, jnp.zeros_like(loss)),
            "mu_min": least_eigenvalue(decay),
        } | {name: -x for name, x in zip(CUMULANTS, solve(decay, offset), strict=True)}
        found["a02"] = only_where(~smooth, found["a02"])

        valid, exists = within(members.domain()), (loss > 0) & jnp.isfinite(found["temp_trans"])
        found = {name: only_where(valid & exists, x) for name, x in found.items()}
        named = (found[name] for name in ("temp_trans", "theta", "spin", *CUMULANTS))
        return found | {
            "state": State(*named, anisotropy=dict.fromkeys(ANISOTROPIC, found["spin"])),
            "status": first_that_applies(
                (~valid, Status.INVALID),
                (~exists, Status.DIVERGENT),
                (frozen, Status.ARBITRARY),
                (jnp.isinf(found["theta"]), Status.OVERFLOW),
            ),
        }
