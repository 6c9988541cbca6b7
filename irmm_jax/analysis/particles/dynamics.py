"""Direct Monte Carlo of one replica. It uses the collision rule and none of the moment equations.

Each step selects a small fraction of the grains, in disjoint random pairs. Pairs of Maxwell
particles all collide, and hard grains with a probability proportional to their relative speed.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from ...model.grains.collision import Vector3, collide_reduced, dot
from ...model.grains.gas import Gas
from ...model.grains.observables import freedoms
from ...solvers.drive import Drive
from .flight import Covariance, Flight
from .sampling import direction, normal, uniform

# Relative speeds over √T_t: a Maxwellian's mean, and one that few pairs in 10,000 exceed.
_MEAN_SPEED, _HIGH_SPEED = {3: 4 / math.sqrt(math.pi), 2: math.sqrt(math.pi)}, 6.5
_CANDIDATES = 3  # of hard spheres, for about one collision


class ReplicaState(NamedTuple):
    """The grains of a replica, its clocks and its running averages."""

    # One row for each grain: V, w and the `stamps` as they were when it was last brought up to
    # date. A replica with one grain fewer than the largest ends in a row of zeros.
    grains: jax.Array
    time: jax.Array
    tau: jax.Array
    stamps: list[jax.Array]
    covariance: Covariance  # ⟨VV⟩
    speeds: list[jax.Array]  # of hard spheres, over √T_t: the last step's mean, and a bound


class Setting(NamedTuple):
    """The parameters of a replica's dynamics."""

    gas: Gas
    drive: Drive | None
    size: jax.Array  # the number of grains
    dimensions: int

    @property
    def flight(self) -> Flight:
        """The motion between collisions."""
        return Flight.of(self.gas, self.drive, self.dimensions)


class _Draws(NamedTuple):
    """The random numbers of one step, or of many steps along a leading axis."""

    indices: jax.Array  # the grains that meet: the first half with the second
    direction: jax.Array
    probability: jax.Array
    noise: jax.Array | None


@dataclass(frozen=True)
class Simulator:
    """The dynamics of a replica in which about `collisions` pairs collide per step."""

    collisions: int
    physical: bool
    hard: bool

    @property
    def pairs(self) -> int:
        """The number of candidate pairs per step."""
        return self.collisions * (_CANDIDATES if self.hard else 1)

    def start(self, setting: Setting, grains: jax.Array) -> ReplicaState:
        """Return the replica at time zero, from V and w in an array of shape (grains, 6)."""
        stopped = self._centred(setting, grains, *jnp.zeros(2, grains.dtype)).grains
        # Stopping the replica took a little energy, which is now given back.
        present = (jnp.arange(len(grains)) < setting.size)[:, None]
        before = jnp.sum(jnp.where(present, grains[:, :3], 0.0) ** 2)
        lost = jnp.where(before > 0, before / jnp.sum(stopped[:, :3] ** 2), 1.0)
        scale = jnp.where(jnp.arange(6) < 3, jnp.sqrt(lost), 1.0)
        return self._centred(setting, stopped[:, :6] * scale[None], *jnp.zeros(2, grains.dtype))

    def _centred(
        self, setting: Setting, grains: jax.Array, time: jax.Array, tau: jax.Array
    ) -> ReplicaState:
        """Build a replica from these grains minus their mean velocity, which would never decay."""
        flight, count = setting.flight, setting.size.astype(grains.dtype)
        present = (jnp.arange(len(grains)) < setting.size)[:, None]
        drift = jnp.where(present & (np.arange(6) < 3)[None], grains, 0.0).sum(0) / count
        grains = jnp.where(present, grains - drift[None], 0.0)
        v = list(grains.T[:3])
        covariance, speeds = [x / count for x in flight.covariance_of(v)], []
        if self.hard:
            fastest = jnp.sqrt(dot(v, v).max() / flight.temperature(covariance))
            speeds = [
                jnp.full_like(count, _MEAN_SPEED[setting.dimensions]),
                jnp.maximum(fastest + 1.5, _HIGH_SPEED),
            ]
        stamps = [jnp.zeros_like(count)] * flight.stamps
        return ReplicaState(
            jnp.pad(grains, ((0, 0), (0, flight.stamps))), time, tau, stamps, covariance, speeds
        )

    def advance(
        self, setting: Setting, replica: ReplicaState, key: jax.Array, end: jax.Array
    ) -> tuple:
        """Advance to time `end`, bringing every grain up to date. Also return the next key."""

        def sweep(carry: tuple[ReplicaState, jax.Array]) -> tuple[ReplicaState, jax.Array]:
            replica, key = carry
            key, subkey = jax.random.split(key)
            return self._steps(
                setting, replica, self._draw(setting, replica.grains, subkey), end
            ), key

        def leg(carry: tuple[ReplicaState, jax.Array]) -> tuple[ReplicaState, jax.Array]:
            """Simulate up to ten collisions per grain, and then remove the mean velocity again."""
            limit = carry[0].tau + 10
            replica, key = lax.while_loop(
                lambda c: (c[0].time < end) & (c[0].tau < limit), sweep, carry
            )
            key, subkey = jax.random.split(key)
            noise = _noise(setting, subkey, (6, len(replica.grains)), replica.grains.dtype)
            grains = setting.flight.brought_up_to_date(replica.grains.T, replica.stamps, noise)[
                :6
            ].T
            return self._centred(setting, grains, replica.time, replica.tau), key

        return lax.while_loop(lambda carry: carry[0].time < end, leg, (replica, key))

    def _draw(self, setting: Setting, grains: jax.Array, key: jax.Array) -> _Draws:
        """Draw the random numbers for the steps in which a quarter of the grains are selected.

        Lay the replica out, from a random grain on, in rows as long as the number wanted. One
        grain from each column can then never be the same grain twice.
        """
        pairs, count = self.pairs, setting.size.astype(jnp.int32)
        steps = -(-len(grains) // (8 * pairs))
        keys = jax.random.split(key, 3)
        draws = uniform(keys[0], (5, steps, pairs), grains.dtype)
        shifts = uniform(keys[1], (2, steps, 1), grains.dtype)
        noise = _noise(setting, keys[2], (steps, 6, 2 * pairs), grains.dtype)

        def below(limit: jax.Array | int, x: jax.Array) -> jax.Array:
            return (x * jnp.asarray(limit).astype(x.dtype)).astype(jnp.int32)

        column = np.arange(pairs, dtype=np.int32)[None]
        partner = pairs + (column + below(pairs, shifts[0])) % pairs
        rows = 2 * pairs * below(count // (2 * pairs), draws[:2])
        place = below(count, shifts[1]) + jnp.concatenate([rows[0] + column, rows[1] + partner], 1)
        indices = jnp.where(place < count, place, place - count)
        return _Draws(indices, direction(draws[2], draws[3]), draws[4], noise)

    def _steps(
        self, setting: Setting, replica: ReplicaState, draws: _Draws, end: jax.Array
    ) -> ReplicaState:
        """Run the drawn steps. The clocks share one array, as each carried array slows the loop."""

        tree = jax.tree.structure((replica[1:], 0))

        def packed(replica: ReplicaState, k: jax.Array) -> tuple[jax.Array, jax.Array]:
            return replica.grains, jnp.stack(jax.tree.leaves((replica[1:], k)))

        def unpacked(grains: jax.Array, clocks: jax.Array) -> tuple[ReplicaState, jax.Array]:
            rest, k = jax.tree.unflatten(tree, list(clocks))
            return ReplicaState(grains, *rest), k

        def unfinished(carry: tuple) -> jax.Array:
            replica, k = unpacked(*carry)
            return (replica.time < end) & (k < len(draws.indices))

        def step(carry: tuple) -> tuple:
            replica, k = unpacked(*carry)
            replica, fraction = self._advance_clocks(setting, replica, end)
            drawn = jax.tree.map(lambda x: x[k.astype(jnp.uint32)], draws)
            return packed(self._collide(setting, replica, drawn, fraction), k + 1)

        first = packed(replica, jnp.zeros_like(replica.time))
        return unpacked(*lax.while_loop(unfinished, step, first))[0]

    def _advance_clocks(
        self, setting: Setting, replica: ReplicaState, end: jax.Array
    ) -> tuple[ReplicaState, jax.Array]:
        """Advance the clocks by one step.

        Also return the fraction of a full step that was taken.
        """
        time, drive, temp_trans = (
            replica.time,
            setting.drive,
            setting.flight.temperature(replica.covariance),
        )

        def rates(now: jax.Array) -> dict[str, jax.Array]:
            return drive.rates(now, time) if drive else {}

        whole = 2 * self.pairs / setting.size.astype(time.dtype)  # collisions of a grain
        frequency = jnp.sqrt(temp_trans) if self.physical else 1.0
        if self.hard:  # a Maxwellian's grains collide as often as Maxwell particles
            mean, bound = replica.speeds
            whole *= mean / bound
            frequency *= mean / _MEAN_SPEED[setting.dimensions] if self.physical else 1.0
        # ν_M must hardly change in a step, however cold the gas or strong the forces.
        now, fastest_rate = rates(time), frequency
        for name in drive.forces if drive else ():
            fastest_rate = jnp.maximum(fastest_rate, abs(now[name]))
        if self.physical or self.hard:
            fastest_rate = jnp.maximum(fastest_rate, now.get("heat_trans", 0.0) / temp_trans)
        after = jnp.minimum(time + whole / fastest_rate, end)
        # In float32 a long run's clock grows too coarse for its steps.
        after = jnp.where(
            time * jnp.finfo(time.dtype).eps < 0.05 * whole / fastest_rate, after, jnp.nan
        )
        if drive is not None:
            after = jnp.minimum(after, drive.next_jump(time))

        integrals = {
            name: rate * (after - time) for name, rate in rates((time + after) / 2).items()
        }
        collisions = frequency * (after - time)
        kept = setting.flight.advanced(
            setting.gas, integrals, collisions, replica.stamps, replica.covariance
        )
        return ReplicaState(
            replica.grains, after, replica.tau + collisions, *kept, replica.speeds
        ), collisions / whole

    def _collide(
        self, setting: Setting, replica: ReplicaState, draws: _Draws, fraction: jax.Array
    ) -> ReplicaState:
        """Collide the selected pairs, each with the probability `fraction`."""
        pairs, flight = self.pairs, setting.flight
        chosen = replica.grains.at[draws.indices].get(mode="promise_in_bounds")
        chosen = flight.brought_up_to_date(chosen.T, replica.stamps, draws.noise)
        halves = chosen[:, :pairs], chosen[:, pairs:]
        before = [list(half[k : k + 3]) for half in halves for k in (0, 3)]
        n: Vector3 = list(draws.direction)
        if self.hard:
            n, probability, replica = _impacts(flight, replica, before[0], before[2], n)
            fraction *= probability
        after = collide_reduced(setting.gas, before, n)
        happens = draws.probability < fraction + 1e-8  # a step that was cut short has fewer
        v1, w1, v2, w2 = ([
            [jnp.where(happens, x, y) for x, y in zip(new, old, strict=True)]
            for new, old in zip(after, before, strict=True)
        ])  # fmt: skip
        collided = jnp.concatenate([jnp.stack(v1 + w1), jnp.stack(v2 + w2)], axis=1)

        if self.physical or self.hard:
            sums = (
                replica.covariance,
                *(flight.covariance_of(list(x[:3])) for x in (collided, chosen)),
            )
            count = setting.size.astype(collided.dtype)
            covariance = [x + (new - old) / count for x, new, old in zip(*sums, strict=True)]
            replica = replica._replace(covariance=covariance)
        grains = replica.grains.at[draws.indices].set(
            jnp.concatenate([collided, chosen[6:]]).T, unique_indices=True, mode="promise_in_bounds"
        )
        return replica._replace(grains=grains)


def _impacts(
    flight: Flight, replica: ReplicaState, v1: Vector3, v2: Vector3, anywhere: Vector3
) -> tuple[Vector3, jax.Array, ReplicaState]:
    """Return the direction and the probability of each hard collision, and update the speeds."""
    g = [x - y for x, y in zip(v1, v2, strict=True)]
    speed = jnp.sqrt(dot(g, g))
    # The density of the direction must go as σ̂·g.
    if flight.dimensions == 3:  # as it does for a point on a unit sphere about ĝ
        n = [x + speed * y for x, y in zip(g, anywhere, strict=True)]
    else:  # or if the impact parameter is uniform, as one component of a random direction is
        along, across = jnp.sqrt(1 - anywhere[2] ** 2), anywhere[2]
        n = [along * g[0] - across * g[1], along * g[1] + across * g[0], jnp.zeros_like(speed)]
    scale = lax.rsqrt(dot(n, n) + jnp.finfo(speed.dtype).tiny)
    speed /= jnp.sqrt(flight.temperature(replica.covariance))
    bound = replica.speeds[1]
    seen = [jnp.maximum(speed.mean(), 1e-3), jnp.maximum(bound, speed.max())]
    return [scale * x for x in n], speed / bound, replica._replace(speeds=seen)


def _noise(
    setting: Setting, key: jax.Array, shape: tuple[int, ...], dtype: DTypeLike
) -> jax.Array | None:
    """Draw normal deviates if there is heating. The six components are on the second-last axis."""
    if not setting.flight.heated:
        return None
    return jnp.where(
        np.array(freedoms(setting.dimensions))[:, None], normal(key, shape, dtype), 0.0
    )
