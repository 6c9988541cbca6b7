"""The exact engine: the exponential of the lifted system, in a frame that cools with the gas."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..model.checks import times_are_valid
from ..model.coefficients import reduced_table
from ..model.gas import Gas
from ..model.hierarchy import HEATERS
from ..model.rates import EnergyBalance
from ..model.status import Status, only_where
from .backend import Sizes
from .blocks import Kernel
from .ensemble import Shared
from .exponential import Plan, make_plan, propagate
from .fusion import boundary
from .lifted import Lifted, lift
from .series import Members, Series, Start, begin, report
from .sparse import Rows, as_rows, combine, join, scale
from .weights import term_weights


class _Frame(NamedTuple):
    """The rates at which the units of V² and of w² shrink. Any choice gives the same results."""

    trans: jax.Array
    rot: jax.Array


@dataclass(frozen=True)
class PropagatorKernel(Kernel):
    """The relaxation of a block whose equations have constant coefficients."""

    method = "propagator"
    sizes = Sizes(blocks_in_task=128)

    def prepare(self, shared: Shared) -> Any:
        return shared.times, times_are_valid(shared.times), make_plan(shared.times)

    def __call__(self, prepared: Any, members: Members) -> dict[str, Any]:
        times, valid_times, plan = prepared
        start, valid = begin(members)
        zero = jnp.zeros_like(start.theta)
        rates = members.drive.rates(([], []), zero, zero) if members.drive else []
        heaters = dict(zip(HEATERS, rates, strict=False))
        pace = jnp.ones_like(zero) if members.pace is None else members.pace
        valid &= valid_times
        # A NaN in θ spreads to every output, and costs nothing on the way.
        start = start._replace(theta=boundary(only_where(valid & plan.feasible, start.theta)))
        return report(members, _solve(members.gas, start, heaters, pace, times, plan), valid)


def _solve(
    gas: Gas,
    start: Start,
    heaters: Mapping[str, jax.Array],
    pace: jax.Array,
    times: jax.Array,
    plan: Plan,
) -> Series:
    """The moments at `pace * times`."""
    system = lift(heated=bool(heaters))
    frame = boundary(lax.stop_gradient(_cooling_frame(gas, heaters, pace * times[-1])))
    generator = boundary(scale(_generator(system, gas, frame), pace))
    solved = propagate(system, generator, _initial(system, start, heaters, frame), plan)
    moments = dict(zip(system.moments, solved, strict=True))

    v2, w2, degrees = moments["v2"], moments["w2"], system.hierarchy.degrees
    # Below this the fourth moments underflow, and would give plausible but wrong cumulants.
    floor = 10 * jnp.finfo(v2.dtype).tiny ** 0.5
    per_v2, per_w2 = (jnp.where(x > floor, 1 / x, jnp.nan) for x in (v2, w2))
    scaled = {
        name: moments[name] * per_v2 ** (degrees[name][0] // 2) * per_w2 ** (degrees[name][1] // 2)
        for name in start.scaled
    }

    def at_rest() -> Any:
        return start.temp_trans[None] * v2, start.temp_trans[None] * w2, w2 * per_v2

    def cooling() -> Any:
        trans, rot, theta = at_rest()
        unit_v, unit_w, root = (
            jnp.exp(times[:, None] * (pace * rate)[None])
            for rate in (-frame.trans, -frame.rot, (frame.trans - frame.rot) / 2)
        )
        return unit_v * trans, unit_w * rot, root * theta * root

    trans, rot, theta = lax.cond(jnp.any((frame.trans != 0) | (frame.rot != 0)), cooling, at_rest)
    status = jnp.where(plan.feasible, Status.SUCCESS, Status.STEP_LIMIT)
    return Series(trans, rot, theta, scaled, status)


def _initial(
    system: Lifted, start: Start, heaters: Mapping[str, jax.Array], frame: _Frame
) -> jax.Array:
    """The single moments at time zero. The unit of ⟨V²⟩ and of ⟨w²⟩ is the initial 3 T_t."""
    theta, degrees = start.theta, system.hierarchy.degrees
    initial = {"v2": only_where(~jnp.isnan(theta), jnp.ones_like(theta)), "w2": theta}
    initial |= {name: x * theta ** (degrees[name][1] // 2) for name, x in start.scaled.items()}
    for (name, rate), cooling in zip(heaters.items(), frame, strict=False):
        initial[name] = _neglect(rate, cooling != 0) / (3 * start.temp_trans)
    return jnp.stack([initial[name] for name in system.moments])


def _generator(system: Lifted, gas: Gas, frame: _Frame) -> Rows:
    """The entries of K in this frame."""
    hierarchy = system.hierarchy
    weights = term_weights(hierarchy, reduced_table, gas)
    exchanging = np.array([
        [hierarchy.degree(monomial) != hierarchy.degrees[name]]
        for name, row in hierarchy.rows.items()
        for monomial in row
    ])  # fmt: skip
    neglected = as_rows(exchanging & (frame.trans != frame.rot)[None])
    weights = jax.tree.map(_neglect, weights, neglected)

    sums = []
    for (row, column), terms in system.generator.items():
        degrees = hierarchy.degree(tuple(name for name in row if name not in HEATERS))
        shift = [(len(weights) + i, k / 2) for i, k in enumerate(degrees) if k and row == column]
        sums.append([(term, 1.0) for term in terms] + shift)
    return combine(sums, join(weights, frame))


def _cooling_frame(gas: Gas, heaters: Mapping[str, jax.Array], horizon: jax.Array) -> _Frame:
    """A frame in which no moment underflows before the horizon; at rest where that will do."""
    balance = EnergyBalance.of(gas)
    # The e-folds by which the two modes may drift apart, and both cool, with room for squares.
    room = jnp.log(jnp.finfo(horizon.dtype).max) / 4
    warm_trans, warm_rot = (heaters.get(name, 0.0) > 0 for name in HEATERS)
    trans, rot = jnp.where(warm_trans, 0.0, balance.trans), jnp.where(warm_rot, 0.0, balance.rot)
    coupled = balance.exchange > 0
    common = jnp.where(warm_trans | warm_rot, 0.0, balance.cooling_rate())
    common = jnp.where(coupled, common, jnp.minimum(trans, rot))
    common = jnp.where(common * horizon > room / 4, common, 0.0)
    # At β = -1 or κ = 0 the two modes do not exchange energy, and θ itself may leave the floats.
    apart = ~coupled & (abs(trans - rot) * horizon > room)
    return _Frame(jnp.where(apart, trans, common), jnp.where(apart, rot, common))


@jax.custom_jvp
def _neglect(zero: jax.Array, where: jax.Array) -> jax.Array:
    """Mark a coupling that the frame takes to be zero: a derivative through it is unknown."""
    return zero


@_neglect.defjvp
def _neglect_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    (zero, where), (tangent, _) = primals, tangents
    return zero, jnp.where(where & (tangent != 0), jnp.nan, tangent)
