"""Direct Monte Carlo of one replica. It uses the collision rule and none of the moment equations.

In each step a small share of the grains collide, in disjoint random pairs, and τ advances by that
share. Heating and drag are exact, and are applied to a grain only when it is next looked at.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...model.collision import collide_reduced, dot
from ...model.drive import Closed, Drive
from ...model.gas import Gas
from ...model.polynomial import total
from .sampling import direction, normal, uniform


class Cloud(NamedTuple):
    """The grains of a replica, and its clocks."""

    # One row for each grain: V, w and, if there is heating or drag, the three `stamps` as they
    # were when the grain was last brought up to date. A replica with one grain fewer than the
    # largest ends in a row of zeros.
    grains: jax.Array
    time: jax.Array
    stamps: jax.Array  # τ, and the variances that the noise has given V and w
    temp_trans: jax.Array


class Setting(NamedTuple):
    """What a replica's dynamics depend on."""

    gas: Gas
    drive: Drive | None
    closed: Closed
    size: jax.Array  # the number of grains


class _Dice(NamedTuple):
    """The random choices of a step, or of many along a first axis."""

    places: jax.Array  # the grains that meet: the first half with the second
    direction: jax.Array
    chance: jax.Array
    noise: jax.Array | None


@dataclass(frozen=True)
class Simulator:
    """The dynamics of a replica in which `pairs` pairs collide in a step."""

    pairs: int
    physical: bool

    def start(self, setting: Setting, grains: jax.Array) -> Cloud:
        """The cloud at time zero, from V and w in an array of shape (grains, 6)."""
        lazy = setting.drive is not None or setting.gas.augmented
        zero = jnp.zeros((), grains.dtype)
        cloud = Cloud(jnp.pad(grains, ((0, 0), (0, 3 * lazy))), zero, jnp.stack([zero] * 3), zero)
        cloud = _stop(setting, cloud)
        # Stopping the replica took a little energy, which is now given back.
        present = (jnp.arange(len(grains)) < setting.size)[:, None]
        before = jnp.sum(jnp.where(present, grains[:, :3], 0.0) ** 2)
        lost = jnp.where(before > 0, before / jnp.sum(cloud.grains[:, :3] ** 2), 1.0)
        scale = jnp.where(jnp.arange(cloud.grains.shape[1]) < 3, jnp.sqrt(lost), 1.0)
        return cloud._replace(grains=cloud.grains * scale[None], temp_trans=lost * cloud.temp_trans)

    def advance(self, setting: Setting, cloud: Cloud, key: jax.Array, end: jax.Array) -> tuple:
        """The cloud at time `end` with every grain up to date, and the next key."""

        def sweep(carry: tuple[Cloud, jax.Array]) -> tuple[Cloud, jax.Array]:
            cloud, key = carry
            key, own = jax.random.split(key)
            return self._steps(setting, cloud, self._throw(setting, cloud.grains, own), end), key

        def leg(carry: tuple[Cloud, jax.Array]) -> tuple[Cloud, jax.Array]:
            """Up to ten collisions of each grain, before the drift is taken out again."""
            limit = carry[0].stamps[0] + 10
            cloud, key = lax.while_loop(
                lambda c: (c[0].time < end) & (c[0].stamps[0] < limit), sweep, carry
            )
            key, own = jax.random.split(key)
            noise = _noise(setting, own, (6, len(cloud.grains)), cloud.grains.dtype)
            grains = _up_to_date(setting.gas, cloud.grains.T, cloud.stamps, noise).T
            return _stop(setting, cloud._replace(grains=grains)), key

        return lax.while_loop(lambda carry: carry[0].time < end, leg, (cloud, key))

    def _throw(self, setting: Setting, grains: jax.Array, key: jax.Array) -> _Dice:
        """The choices for the steps of a quarter of a collision of each grain.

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

        def packed(cloud: Cloud, k: jax.Array) -> tuple[jax.Array, jax.Array]:
            return cloud.grains, jnp.hstack([k, cloud.time, cloud.temp_trans, cloud.stamps])

        def unpacked(grains: jax.Array, clocks: jax.Array) -> tuple[Cloud, jax.Array]:
            return Cloud(grains, clocks[1], clocks[3:], clocks[2]), clocks[0]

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
        """Advance the clocks by a step. Also gives the share of a whole step that was taken."""
        time, drive = cloud.time, setting.drive

        def heating(now: jax.Array) -> list[Any]:
            if drive is None:
                return [0.0, 0.0]
            block = jax.tree.map(lambda x: x[None], drive)
            return [x[0] for x in block.rates(setting.closed, now[None], time[None])]

        whole = 2 * self.pairs / setting.size.astype(time.dtype)
        frequency = jnp.sqrt(cloud.temp_trans) if self.physical else 1.0
        # On the physical clock ν_M must hardly change in a step, however cold the gas.
        pace = jnp.maximum(frequency, heating(time)[0] / cloud.temp_trans) if self.physical else 1.0
        after = jnp.minimum(time + whole / pace, end)
        # In float32 a long run's clock grows too coarse for its steps.
        after = jnp.where(time * jnp.finfo(time.dtype).eps < 0.05 * whole / pace, after, jnp.nan)
        for jump in drive.jumps if drive else ():
            after = jnp.where(jump > time, jnp.minimum(after, jump), after)
        trans, rot = (rate * (after - time) for rate in heating((time + after) / 2))

        collisions = frequency * (after - time)
        kept = jnp.exp(-2 * setting.gas.drag * collisions)
        tau, noise_v, noise_w = cloud.stamps
        stamps = jnp.stack([tau + collisions, kept * noise_v + trans, noise_w + rot])
        ticked = Cloud(cloud.grains, after, stamps, kept * cloud.temp_trans + trans)
        return ticked, collisions / whole

    def _collide(self, setting: Setting, cloud: Cloud, dice: _Dice, share: jax.Array) -> Cloud:
        pairs = self.pairs
        chosen = cloud.grains.at[dice.places].get(mode="promise_in_bounds")
        chosen = _up_to_date(setting.gas, chosen.T, cloud.stamps, dice.noise)
        halves = chosen[:, :pairs], chosen[:, pairs:]
        before = [list(half[k : k + 3]) for half in halves for k in (0, 3)]
        after = collide_reduced(setting.gas, before, list(dice.direction))
        happens = dice.chance < share + 1e-8  # all of them, but in a step that was cut short
        v1, w1, v2, w2 = ([
            [jnp.where(happens, x, y) for x, y in zip(new, old, strict=True)]
            for new, old in zip(after, before, strict=True)
        ])  # fmt: skip
        collided = jnp.concatenate([jnp.stack(v1 + w1), jnp.stack(v2 + w2)], axis=1)
        collided = jnp.concatenate([collided, chosen[6:]])

        temp_trans = cloud.temp_trans
        if self.physical:
            gained = dot(v1, v1) + dot(v2, v2) - total(dot(v, v) for v in before[::2])
            temp_trans += gained.sum() / (3 * setting.size.astype(gained.dtype))
        grains = cloud.grains.at[dice.places].set(
            collided.T, unique_indices=True, mode="promise_in_bounds"
        )
        return cloud._replace(grains=grains, temp_trans=temp_trans)


def _stop(setting: Setting, cloud: Cloud) -> Cloud:
    """Take out the replica's mean velocity, which would outlast the cooling."""
    grains, count = cloud.grains, setting.size.astype(cloud.grains.dtype)
    present = (jnp.arange(len(grains)) < setting.size)[:, None]
    moving = np.arange(grains.shape[1]) < 3
    drift = jnp.where(present & moving[None], grains, 0.0).sum(0) / count
    grains = jnp.where(present, grains - drift[None], 0.0)
    return cloud._replace(grains=grains, temp_trans=jnp.sum(grains[:, :3] ** 2) / (3 * count))


def _up_to_date(gas: Gas, columns: jax.Array, stamps: jax.Array, noise: Any) -> jax.Array:
    """Apply the drag and the noise that each grain, one in each column, has missed."""
    if len(columns) == 6:
        return columns
    then, now = columns[6:], jnp.broadcast_to(stamps[:, None], columns[6:].shape)
    damping = jnp.exp(-gas.drag * (now[:1] - then[:1]))
    v, w = damping * columns[:3], columns[3:6]
    if noise is not None:
        v += jnp.sqrt(jnp.maximum(now[1:2] - damping**2 * then[1:2], 0)) * noise[:3]
        w += jnp.sqrt(jnp.maximum(now[2:] - then[2:], 0)) * noise[3:]
    return jnp.concatenate([v, w, now])


def _noise(setting: Setting, key: jax.Array, shape: tuple[int, ...], dtype: Any) -> Any:
    return None if setting.drive is None else normal(key, shape, dtype)
