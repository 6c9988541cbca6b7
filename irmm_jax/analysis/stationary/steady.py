"""The steady state of a gas heated at constant rates."""

from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax

from ...backends.ensemble import Ensemble
from ...backends.kernel import Kernel, Results, Shared
from ...model.arithmetic import Real, is_finite, or_nan, where
from ...model.checks import Range, require, require_choice, require_type, within
from ...model.coefficients import scaled_table
from ...model.cumulants import CUMULANTS, cumulant_system
from ...model.gas import Gas
from ...model.heating import CLOCKS, Heating
from ...model.rates import EnergyBalance
from ...model.state import ANISOTROPIC, State
from ...model.status import Status, first_that_applies
from ...solvers.eigenvalues import least_eigenvalue
from ...solvers.results import Computed, Curves
from ...solvers.small_matrices import solve
from .cooling import hide_a02


class SteadyState(Curves, Computed):
    """What `steady_state` returns: the eight outputs, without an axis of time.

    Attributes:
        mu_min: the slowest rate, per collision, at which the cumulants relax.
        status: one `Status` code for each member.
        state: the same moments as a `State`, from which a run can start.
        backend: what computed it, `"llvm"` or `"xla"`.

    >>> gas, heating = irmm.Gas(0.7, 0), irmm.Heating(0.2, 0.05)
    >>> steady = irmm.steady_state(gas, heating)
    >>> run = irmm.relax(gas, steady.state, [10], heating=heating)
    >>> bool(np.isclose(run.a20[0], steady.a20))
    True
    """

    mu_min: jax.Array
    status: jax.Array
    state: State


def steady_state(
    gas: Gas, heating: Heating, clock: str = "collisions", *, backend: str = "auto"
) -> SteadyState:
    """The state in which collisions dissipate what constant `heating` puts in.

    Where nothing dissipates the heat there is none, and the outputs are NaN. Smooth particles
    without rotational heating have steady velocities, but their spins stay as they began.

    >>> print(f"{irmm.steady_state(irmm.Gas(0.5, -1), irmm.Heating(trans=0.25)).temp_trans:.3f}")
    2.000
    """
    return SteadyState(**steadiness(gas, heating, clock).on(backend).solve())


def steadiness(gas: Gas, heating: Heating, clock: str = "collisions") -> Ensemble:
    """The problem that `steady_state` solves."""
    require_type("gas", gas, Gas)
    require_type("heating", heating, Heating)
    require_choice("clock", clock, CLOCKS)
    if not heating.is_constant:
        raise ValueError("a steady state needs constant heating, not a schedule or a function")
    members = Heated(gas, heating.trans, heating.rot)
    require(members.domain())
    return Ensemble(_Steady(clock == "physical"), members)


class Heated(eqx.Module):
    """A gas and its two constant rates of heating."""

    gas: Gas
    heat_trans: Any
    heat_rot: Any

    def domain(self) -> list[Range]:
        """The ranges of its values."""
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

    def __call__(self, shared: Shared, member: Heated) -> Results:
        return steady_outputs(member, self.physical)


def steady_outputs(member: Heated, physical: bool) -> Results:
    """The steady state of one gas."""
    gas, heat_trans, heat_rot = member.gas, member.heat_trans, member.heat_rot
    trans, rot, exchange = EnergyBalance.of(gas)
    frozen = (rot + exchange == 0) & (heat_rot == 0)  # T_r keeps its initial value
    rot = where(frozen, 1.0, rot)
    loss = trans * rot + exchange * (trans + rot)
    temp_trans = ((rot + exchange) * heat_trans + exchange * heat_rot) / loss
    temp_rot = ((trans + exchange) * heat_rot + exchange * heat_trans) / loss

    def feed(heat: Real, own: Real, other: Real, drain: Real) -> Any:
        """The rates at which noise and the other mode sustain one; at T = 0, their limits."""
        safe = where(own > 0, own, 1.0)
        return heat / (3 * safe), where(own > 0, exchange * other / safe, drain)

    noise_trans, to_trans = feed(heat_trans, temp_trans, temp_rot, trans)
    noise_rot, to_rot = feed(heat_rot, temp_rot, temp_trans, where(frozen, 0.0, rot))
    heaters = {"heat_trans": noise_trans, "heat_rot": noise_rot}
    decay, offset = cumulant_system(scaled_table(gas, to_trans, to_rot), heaters)
    smooth = gas.beta == -1
    decay = hide_a02(decay, smooth)

    # With ν_M = √T_t the heat of a collision is less by that factor.
    scale = temp_trans ** (-1 / 3) if physical else 1.0
    found = {
        "temp_trans": scale * temp_trans,
        "temp_rot": or_nan(~frozen, scale * temp_rot),
        "theta": or_nan(~frozen, temp_rot / temp_trans),
        "spin": or_nan(~smooth, 0.0),
        "mu_min": least_eigenvalue(decay),
    } | {name: -x for name, x in zip(CUMULANTS, solve(decay, offset), strict=True)}
    found["a02"] = or_nan(~smooth, found["a02"])

    valid, exists = within(member.domain()), (loss > 0) & is_finite(found["temp_trans"])
    found = {name: or_nan(valid & exists, x) for name, x in found.items()}
    named = (found[name] for name in ("temp_trans", "theta", "spin", *CUMULANTS))
    return found | {
        "state": State.reached(*named, dict.fromkeys(ANISOTROPIC, found["spin"])),
        "status": first_that_applies(
            (~valid, Status.INVALID),
            (~exists, Status.DIVERGENT),
            (frozen, Status.ARBITRARY),
            (~is_finite(found["theta"]), Status.OVERFLOW),
        ),
    }
