"""The general engine: the scaled moment equations, integrated with Diffrax.

The unknowns are log T_t, log θ and the other moments in units where ⟨V²⟩ = ⟨w²⟩ = 1. They stay of
order one however far the gas cools, and however far apart its two temperatures drift. On the
physical clock a last unknown counts τ.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..model.checks import times_are_valid
from ..model.coefficients import paper_table, reduced_table
from ..model.cumulants import MASS, TO_CUMULANTS, TO_MOMENTS, transform
from ..model.drive import Closed, Drive
from ..model.hierarchy import FOURTH, HEATERS, Hierarchy
from ..model.polynomial import product, total
from ..model.state import State
from ..model.status import Status
from .backend import Sizes
from .blocks import Kernel
from .ensemble import Shared
from .fusion import boundary
from .series import Members, Series, Start, begin, overflow_limit, report
from .sparse import Rows
from .stepping import Outcome, Stepper, Tolerance, integrate
from .weights import term_weights

_FIRST_STEP = 0.2


class Parameters(NamedTuple):
    """What the equations of a block depend on."""

    weights: Rows  # the coefficient of each term
    drive: Drive | None
    closed: Closed
    rot_unit: jax.Array | float  # ⟨w²⟩/3 for each unit of T_r
    tolerance: Tolerance


@dataclass(frozen=True)
class Flow:
    """One set of equations on one clock, and the solver for them."""

    hierarchy: Hierarchy
    stepper: Stepper
    printed: bool = False
    physical: bool = False

    @property
    def names(self) -> list[str]:
        """The scaled moments, which follow the two logarithms."""
        return list(self.hierarchy.rows)[2:]

    def set_up(self, members: Members, closed: Closed) -> tuple[jax.Array, Parameters, jax.Array]:
        """The unknowns at time zero, the parameters, and which members are valid."""
        start, valid = begin(members)
        rot_unit: Any
        if isinstance(members.state, State):
            table, rot_unit = reduced_table, 1.0
        else:  # at κ = 0 any rotational heat makes ω infinite
            table, rot_unit = paper_table, 4 / members.gas.kappa
        weights = term_weights(self.hierarchy, table, members.gas)
        y = jnp.where(valid[None], self._pack(start), jnp.nan)  # an invalid member takes no step
        return y, Parameters(weights, members.drive, closed, rot_unit, members.tolerance), valid

    def _pack(self, start: Start) -> jax.Array:
        # A continued run may begin after T_t has underflowed.
        lowest = 2 * jnp.log(jnp.finfo(start.theta.dtype).tiny)
        cold = start.temp_trans == 0
        level = jnp.where(cold, lowest, jnp.log(jnp.where(cold, 1.0, start.temp_trans)))
        tau = [jnp.zeros_like(level)] * self.physical
        scaled = [start.scaled[name] for name in self.names]
        return jnp.stack([level, jnp.log(start.theta), *scaled, *tau])

    def unpack(self, y: jax.Array, status: jax.Array) -> Series:
        """The moments, from unknowns with shape (times, unknowns, members)."""
        return Series(
            temp_trans=jnp.exp(y[:, 0]),
            temp_rot=jnp.exp(y[:, 0] + y[:, 1]),
            theta=jnp.exp(y[:, 1]),
            scaled={name: y[:, i] for i, name in enumerate(self.names, 2)},
            status=status,
            tau=y[:, -1] if self.physical else None,
        )

    def advance(
        self, y: jax.Array, p: Parameters, origin: jax.Array, times: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """The unknowns at `times`, of shape (times, members), and each member's status.

        `y` holds at `origin`. Steps end at every time and at every jump of the heating.
        """
        jumps = p.drive.jumps if p.drive else []
        stops, saved = times, None
        if jumps:
            last = times[-1]  # a jump outside the run becomes an empty stretch at one end of it
            inside = [jnp.where(t <= origin, origin, jnp.where(t >= last, last, t)) for t in jumps]
            stops = jnp.concatenate([times, jnp.stack(inside)])
            order = jnp.argsort(stops, axis=0, stable=True)
            stops = jnp.take_along_axis(stops, order, axis=0)
            saved = jnp.argsort(order, axis=0)[: len(times)]

        def stretch(carry: tuple[jax.Array, Outcome], end: jax.Array) -> tuple[Any, jax.Array]:
            since, (y, step, status) = carry
            span = lax.stop_gradient(end - since)
            empty = span < 1e-6 * step  # which says nothing about the best step
            first = jnp.where(empty, 1.0, step / span)
            after = integrate(self.stepper, self._field, y, (p, since, end), first, p.tolerance)
            step = jnp.where(empty, step, after.step * span)
            status = jnp.where(status == Status.SUCCESS, after.status, status)
            return (end, Outcome(after.y, step, status)), after.y

        ready = Outcome(y, jnp.full_like(origin, _FIRST_STEP), jnp.zeros(origin.shape, int))
        (_, outcome), ys = lax.scan(stretch, (origin, ready), stops)
        if saved is not None:
            ys = jnp.take_along_axis(ys, saved[:, None], axis=0)
        return ys, outcome.status

    def _field(self, s: jax.Array, y: jax.Array, args: Any) -> jax.Array:
        p, since, end = args
        return self.rates(y, p, since + s * (end - since), since) * (end - since)[None]

    def rates(self, y: jax.Array, p: Parameters, time: jax.Array, epoch: jax.Array) -> jax.Array:
        """The rates of the unknowns, in a stretch without jumps that began at `epoch`."""
        largest = float(jnp.finfo(y.dtype).max)
        room = 0.45 * jnp.log(largest)
        # Past these limits a moment counts as overflowed, and θ multiplies only zeros.
        limit = 10 * overflow_limit(y.dtype)
        value = dict(zip(self.names, boundary(jnp.clip(y[2:], -limit, limit)), strict=False))
        theta = boundary(jnp.exp(jnp.clip(y[1], -room, room)))
        speed = boundary(jnp.exp(y[0] / 2)) if self.physical or p.drive else 1.0
        frequency = speed if self.physical else 1.0
        if p.drive:
            trans, rot = p.drive.rates(p.closed, time, epoch)
            rot = rot * jnp.where((rot == 0) & jnp.isinf(p.rot_unit), 0.0, p.rot_unit)
            per_v2 = 1 / (3 * jnp.maximum(speed**2, largest**-0.45))
            value["heat_trans"] = trans * per_v2
            value["heat_rot"] = rot * jnp.exp(jnp.minimum(-y[0] - y[1], room)) / 3
            value |= boundary({name: value[name] for name in HEATERS})

        rates = self._scaled_rates(value, theta, frequency, p.weights)
        if self.printed:
            # The paper's equation is A times the true one of a gas without spin or stress.
            isotropic = {name: value[name] if name in FOURTH else 0.0 for name in value}
            true = self._scaled_rates(isotropic, theta, frequency, p.weights)
            slopes = transform(TO_CUMULANTS, [true[name] for name in FOURTH])
            rates |= zip(FOURTH, transform(TO_MOMENTS, transform(MASS, slopes)), strict=True)
        logs = [rates["v2"], rates["w2"] - rates["v2"]]
        rows = logs + [rates[name] for name in self.names] + [frequency] * self.physical
        return boundary(jnp.stack(boundary(rows)))  # fused with others, a stack is not vectorised

    def _scaled_rates(
        self, value: dict[str, Any], theta: jax.Array, frequency: Any, weights: Rows
    ) -> dict[str, jax.Array]:
        """The logarithmic rates of ⟨V²⟩ and ⟨w²⟩, and the rates of the scaled moments."""
        hierarchy, weight = self.hierarchy, iter(weights)
        inverse = boundary(1 / theta)
        powers = {-2: [inverse, inverse], -1: [inverse], 0: [], 1: [theta], 2: [theta, theta]}
        rates = {}
        for name, row in hierarchy.rows.items():
            # Terms with one power of θ are summed before it multiplies them. Noise has none.
            collisions: dict[int, list[jax.Array]] = {}
            noise: list[jax.Array] = []
            for monomial in row:
                exchanged = (hierarchy.degree(monomial)[1] - hierarchy.degrees[name][1]) // 2
                factors = [value[x] for x in monomial if x not in ("v2", "w2")]
                heats = HEATERS.keys() & monomial
                terms = noise if heats else collisions.setdefault(exchanged, [])
                terms.append(product([next(weight), *factors]))
            exchanges = (product([total(x), *powers[n]]) for n, x in collisions.items())
            rates[name] = total([frequency * total(exchanges), *noise])
        rates |= boundary({name: rates[name] for name in ("v2", "w2")})
        for name in self.names:  # the units change as the gas cools
            in_v, in_w = hierarchy.degrees[name]
            rates[name] -= (in_v / 2 * rates["v2"] + in_w / 2 * rates["w2"]) * value[name]
        return rates


@dataclass(frozen=True)
class FlowKernel(Kernel):
    """The relaxation of a block, whatever the problem."""

    flow: Flow
    method = "diffrax"
    tangents_share_values = False

    @property
    def sizes(self) -> Sizes:
        # An implicit solver factors the Jacobian of all that it is given at once.
        return Sizes(1, 16, 1) if self.flow.stepper.is_implicit else Sizes(blocks_in_task=16)

    def __call__(self, shared: Shared, members: Members) -> dict[str, Any]:
        y, parameters, valid = self.flow.set_up(members, shared.values)
        valid &= times_are_valid(shared.times)
        y = jnp.where(valid[None], y, jnp.nan)
        times = jnp.where(valid[None], shared.times[:, None], 0.0)
        ys, status = self.flow.advance(y, parameters, jnp.zeros_like(times[0]), times)
        return report(members, self.flow.unpack(ys, status), valid)
