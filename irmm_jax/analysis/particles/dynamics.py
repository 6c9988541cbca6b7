"""Direct Monte Carlo of one replica. It uses the collision rule and none of the moment equations.

In each step a small share of the grains meet, in disjoint random pairs. Maxwell particles all
collide. Hard grains do so with a chance in proportion to their relative speed.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...model.driving.controls import Closed, Drive
from ...model.grains.collision import Vector3, collide_reduced, dot
from ...model.grains.gas import Gas
from ...model.grains.observables import freedoms
from .flight import Flight, Spread
from .sampling import direction, normal, uniform

# Relative speeds over √T_t: a Maxwellian's mean, and one that few pairs in 10,000 exceed.
_MEAN_SPEED, _HIGH_SPEED = {3: 4 / math.sqrt(math.pi), 2: math.sqrt(math.pi)}, 6.5
_MEETINGS = 3  # of hard spheres, for about one collision


class Cloud(NamedTuple):
    """The grains of a replica, and what is kept track of."""

    # One row for each grain: V, w and the `stamps` as they were when it was last brought up to
    # date. A replica with one grain fewer than the largest ends in a row of zeros.
    grains: jax.Array
    time: jax.Array
    tau: jax.Array
    stamps: list[jax.Array]
    spread: Spread  # ⟨VV⟩
    speeds: list[jax.Array]  # of hard spheres, over √T_t: the last step's mean, and a bound


class Setting(NamedTuple):
    """What a replica's dynamics depend on."""

    gas: Gas
    drive: Drive | None
    closed: Closed
    size: jax.Array  # the number of grains
    dimensions: int

    @property
    def flight(self) -> Flight:
        """What happens between collisions."""
        return Flight.of(self.gas, self.drive, self.dimensions)


class _Dice(NamedTuple):
    """The random choices of a step, or of many along a first axis."""

    places: jax.Array  # the grains that meet: the first half with the second
    direction: jax.Array
    chance: jax.Array
    noise: jax.Array | None


@dataclass(frozen=True)
class Simulator:
    """The dynamics of a replica in which about so many pairs collide in a step."""

    collisions: int
    physical: bool
    hard: bool

    @property
    def pairs(self) -> int:
        """How many meet in a step."""
        return self.collisions * (_MEETINGS if self.hard else 1)

    def start(self, setting: Setting, grains: jax.Array) -> Cloud:
        """The cloud at time zero, from V and w in an array of shape (grains, 6)."""
        stopped = self._settled(setting, grains, *jnp.zeros(2, grains.dtype)).grains
        # Stopping the replica took a little energy, which is now given back.
        present = (jnp.arange(len(grains)) < setting.size)[:, None]
        before = jnp.sum(jnp.where(present, grains[:, :3], 0.0) ** 2)
        lost = jnp.where(before > 0, before / jnp.sum(stopped[:, :3] ** 2), 1.0)
        scale = jnp.where(jnp.arange(6) < 3, jnp.sqrt(lost), 1.0)
        return self._settled(setting, stopped[:, :6] * scale[None], *jnp.zeros(2, grains.dtype))

    def _settled(self, setting: Setting, grains: jax.Array, time: Any, tau: Any) -> Cloud:
        """A new cloud of these grains, less their mean velocity, which would outlast cooling."""
        flight, count = setting.flight, setting.size.astype(grains.dtype)
        present = (jnp.arange(len(grains)) < setting.size)[:, None]
        drift = jnp.where(present & (np.arange(6) < 3)[None], grains, 0.0).sum(0) / count
        grains = jnp.where(present, grains - drift[None], 0.0)
        v = list(grains.T[:3])
        spread, speeds = [x / count for x in flight.spread_of(v)], []
        if self.hard:
            fastest = jnp.sqrt(dot(v, v).max() / flight.temperature(spread))
            speeds = [
                jnp.full_like(count, _MEAN_SPEED[setting.dimensions]),
                jnp.maximum(fastest + 1.5, _HIGH_SPEED),
            ]
        stamps = [jnp.zeros_like(count)] * flight.stamps
        return Cloud(
            jnp.pad(grains, ((0, 0), (0, flight.stamps))), time, tau, stamps, spread, speeds
        )

    def advance(self, setting: Setting, cloud: Cloud, key: jax.Array, end: jax.Array) -> tuple:
        """The cloud at time `end` with every grain up to date, and the next key."""

        def sweep(carry: tuple[Cloud, jax.Array]) -> tuple[Cloud, jax.Array]:
            cloud, key = carry
            key, subkey = jax.random.split(key)
            return self._steps(setting, cloud, self._throw(setting, cloud.grains, subkey), end), key

        def leg(carry: tuple[Cloud, jax.Array]) -> tuple[Cloud, jax.Array]:
            """Up to ten collisions of each grain, before the drift is taken out again."""
            limit = carry[0].tau + 10
            cloud, key = lax.while_loop(
                lambda c: (c[0].time < end) & (c[0].tau < limit), sweep, carry
            )
            key, subkey = jax.random.split(key)
            noise = _noise(setting, subkey, (6, len(cloud.grains)), cloud.grains.dtype)
            grains = setting.flight.caught_up(cloud.grains.T, cloud.stamps, noise)[:6].T
            return self._settled(setting, grains, cloud.time, cloud.tau), key

        return lax.while_loop(lambda carry: carry[0].time < end, leg, (cloud, key))

    def _throw(self, setting: Setting, grains: jax.Array, key: jax.Array) -> _Dice:
        """The choices for the steps in which a quarter of the grains meet.

        Lay the replica out, from a random grain on, in rows as long as the number wanted. One
        grain from each column can then never be the same grain twice.
        """
        pairs, count = self.pairs, setting.size.astype(jnp.int32)
        steps = -(-len(grains) // (8 * pairs))
        keys = jax.random.split(key, 3)
        draws = uniform(keys[0], (5, steps, pairs), grains.dtype)
        shifts = uniform(keys[1], (2, steps, 1), grains.dtype)
        noise = _noise(setting, keys[2], (steps, 6, 2 * pairs), grains.dtype)

        def below(limit: Any, x: jax.Array) -> jax.Array:
            return (x * jnp.asarray(limit).astype(x.dtype)).astype(jnp.int32)

        column = np.arange(pairs, dtype=np.int32)[None]
        partner = pairs + (column + below(pairs, shifts[0])) % pairs
        rows = 2 * pairs * below(count // (2 * pairs), draws[:2])
        place = below(count, shifts[1]) + jnp.concatenate([rows[0] + column, rows[1] + partner], 1)
        places = jnp.where(place < count, place, place - count)
        return _Dice(places, direction(draws[2], draws[3]), draws[4], noise)

    def _steps(self, setting: Setting, cloud: Cloud, dice: _Dice, end: jax.Array) -> Cloud:
        """A step is so short that each array in the loop adds to its time: the clocks share one."""

        tree = jax.tree.structure((cloud[1:], 0))

        def packed(cloud: Cloud, k: jax.Array) -> tuple[jax.Array, jax.Array]:
            return cloud.grains, jnp.stack(jax.tree.leaves((cloud[1:], k)))

        def unpacked(grains: jax.Array, clocks: jax.Array) -> tuple[Cloud, jax.Array]:
            rest, k = jax.tree.unflatten(tree, list(clocks))
            return Cloud(grains, *rest), k

        def unfinished(carry: tuple) -> jax.Array:
            cloud, k = unpacked(*carry)
            return (cloud.time < end) & (k < len(dice.places))

        def step(carry: tuple) -> tuple:
            cloud, k = unpacked(*carry)
            cloud, share = self._tick(setting, cloud, end)
            thrown = jax.tree.map(lambda x: x[k.astype(jnp.uint32)], dice)
            return packed(self._collide(setting, cloud, thrown, share), k + 1)

        first = packed(cloud, jnp.zeros_like(cloud.time))
        return unpacked(*lax.while_loop(unfinished, step, first))[0]

    def _tick(self, setting: Setting, cloud: Cloud, end: jax.Array) -> tuple[Cloud, jax.Array]:
        """Advance the clocks by a step. Also gives the fraction of a whole step that was taken."""
        time, drive, temp_trans = (
            cloud.time,
            setting.drive,
            setting.flight.temperature(cloud.spread),
        )

        def rates(now: jax.Array) -> dict[str, Any]:
            if drive is None:
                return {}
            block = jax.tree.map(lambda x: x[None], drive)
            return {k: x[0] for k, x in block.rates(setting.closed, now[None], time[None]).items()}

        whole = 2 * self.pairs / setting.size.astype(time.dtype)  # collisions of a grain
        frequency = jnp.sqrt(temp_trans) if self.physical else 1.0
        if self.hard:  # a Maxwellian's grains collide as often as Maxwell particles
            mean, bound = cloud.speeds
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
        for jump in drive.jumps if drive else ():
            after = jnp.where(jump > time, jnp.minimum(after, jump), after)

        doses = {name: rate * (after - time) for name, rate in rates((time + after) / 2).items()}
        collisions = frequency * (after - time)
        kept = setting.flight.advanced(setting.gas, doses, collisions, cloud.stamps, cloud.spread)
        return Cloud(
            cloud.grains, after, cloud.tau + collisions, *kept, cloud.speeds
        ), collisions / whole

    def _collide(self, setting: Setting, cloud: Cloud, dice: _Dice, share: jax.Array) -> Cloud:
        pairs, flight = self.pairs, setting.flight
        chosen = cloud.grains.at[dice.places].get(mode="promise_in_bounds")
        chosen = flight.caught_up(chosen.T, cloud.stamps, dice.noise)
        halves = chosen[:, :pairs], chosen[:, pairs:]
        before = [list(half[k : k + 3]) for half in halves for k in (0, 3)]
        n: Vector3 = list(dice.direction)
        if self.hard:
            n, chance, cloud = _impacts(flight, cloud, before[0], before[2], n)
            share *= chance
        after = collide_reduced(setting.gas, before, n)
        happens = dice.chance < share + 1e-8  # a step that was cut short has fewer
        v1, w1, v2, w2 = ([
            [jnp.where(happens, x, y) for x, y in zip(new, old, strict=True)]
            for new, old in zip(after, before, strict=True)
        ])  # fmt: skip
        collided = jnp.concatenate([jnp.stack(v1 + w1), jnp.stack(v2 + w2)], axis=1)

        if self.physical or self.hard:
            sums = cloud.spread, *(flight.spread_of(list(x[:3])) for x in (collided, chosen))
            count = setting.size.astype(collided.dtype)
            spread = [x + (new - old) / count for x, new, old in zip(*sums, strict=True)]
            cloud = cloud._replace(spread=spread)
        grains = cloud.grains.at[dice.places].set(
            jnp.concatenate([collided, chosen[6:]]).T, unique_indices=True, mode="promise_in_bounds"
        )
        return cloud._replace(grains=grains)


def _impacts(
    flight: Flight, cloud: Cloud, v1: Vector3, v2: Vector3, anywhere: Vector3
) -> tuple[Vector3, Any, Cloud]:
    """The direction and the chance of each hard collision, and the cloud with the speeds seen."""
    g = [x - y for x, y in zip(v1, v2, strict=True)]
    speed = jnp.sqrt(dot(g, g))
    # The density of the direction must go as σ̂·g.
    if flight.dimensions == 3:  # as it does for a point on a unit sphere about ĝ
        n = [x + speed * y for x, y in zip(g, anywhere, strict=True)]
    else:  # or if the impact parameter is uniform, as one component of a random direction is
        along, across = jnp.sqrt(1 - anywhere[2] ** 2), anywhere[2]
        n = [along * g[0] - across * g[1], along * g[1] + across * g[0], jnp.zeros_like(speed)]
    scale = lax.rsqrt(dot(n, n) + jnp.finfo(speed.dtype).tiny)
    speed /= jnp.sqrt(flight.temperature(cloud.spread))
    bound = cloud.speeds[1]
    seen = [jnp.maximum(speed.mean(), 1e-3), jnp.maximum(bound, speed.max())]
    return [scale * x for x in n], speed / bound, cloud._replace(speeds=seen)


def _noise(setting: Setting, key: jax.Array, shape: tuple[int, ...], dtype: Any) -> Any:
    """Normal numbers if there is heating, with the six components on the last axis but one."""
    if not setting.flight.heated:
        return None
    return jnp.where(
        np.array(freedoms(setting.dimensions))[:, None], normal(key, shape, dtype), 0.0
    )
