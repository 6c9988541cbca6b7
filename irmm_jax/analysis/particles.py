"""Direct Monte Carlo of one gas. It uses the collision rule and none of the moment equations.

The grains are dealt into independent replicas, whose scatter gives the standard errors. In each
step about √N of the N grains collide, in disjoint random pairs. That takes a time 1/√N, so the bias
of the step falls as fast as the statistical error does, and is a fraction of it. Heating and drag
are exact, and are applied to a grain only when it is next looked at.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..model.collision import collide_reduced, dot
from ..model.drive import Closed, Drive
from ..model.gas import Gas

_MOST_REPLICAS = 32


@dataclass(frozen=True)
class Deal:
    """How the grains are dealt: grain i goes to replica i mod `replicas`."""

    grains: int

    @property
    def replicas(self) -> int:
        """How many independent gases there are."""
        return min(_MOST_REPLICAS, self.grains // 32)

    @property
    def pairs(self) -> int:
        """The collisions in each replica in a step."""
        return max(1, round(math.sqrt(self.grains) / self.replicas / 2))

    @property
    def rows(self) -> int:
        """The size of the largest replica."""
        return -(-self.grains // self.replicas)

    @property
    def counts(self) -> np.ndarray:
        """The size of each replica."""
        return (self.grains - np.arange(self.replicas) - 1) // self.replicas + 1

    def present(self) -> jax.Array:
        """Which places of an array of shape (replicas, rows) hold a grain."""
        return jnp.arange(self.rows)[None] < self.counts[:, None]

    def spread(self, values: jax.Array) -> jax.Array:
        """From shape (grains, k) to (replicas, rows, k)."""
        padded = jnp.pad(values, ((0, self.rows * self.replicas - self.grains), (0, 0)))
        return padded.reshape(self.rows, self.replicas, -1).swapaxes(0, 1)

    def gather(self, values: jax.Array) -> jax.Array:
        """The inverse of `spread`."""
        return values.swapaxes(0, 1).reshape(-1, values.shape[-1])[: self.grains]


class Cloud(NamedTuple):
    """The grains, and each replica's clocks."""

    # Shape (replicas, rows, 6 or 9): V, w and, if there is heating or drag, the three `stamps`
    # as they were when the grain was last brought up to date.
    grains: jax.Array
    time: jax.Array
    stamps: jax.Array  # shape (replicas, 3): τ, and the variance that noise has given V and w
    temp_trans: jax.Array
    key: jax.Array


@dataclass(frozen=True)
class Simulator:
    """The dynamics of one gas."""

    deal: Deal
    gas: Gas
    drive: Drive | None
    closed: Closed
    physical: bool

    @property
    def _lazy(self) -> bool:
        return self.drive is not None or self.gas.augmented

    def start(self, grains: jax.Array, key: jax.Array) -> Cloud:
        """The cloud at time zero, from V and w in an array of shape (grains, 6)."""
        peculiar = grains[:, :3] - grains[:, :3].mean(0, keepdims=True)
        zero = jnp.zeros(self.deal.replicas, grains.dtype)
        dealt = self.deal.spread(jnp.pad(grains, ((0, 0), (0, 3 * self._lazy))))
        cloud = self._refresh(Cloud(dealt, zero, jnp.stack([zero] * 3, 1), zero, key))
        # Stopping each replica took a little energy, which is now given back.
        lost = jnp.sum(peculiar**2) / jnp.sum(cloud.grains[..., :3] ** 2)
        scale = jnp.where(jnp.arange(dealt.shape[-1]) < 3, jnp.sqrt(lost), 1.0)
        return cloud._replace(grains=cloud.grains * scale[None, None])

    def advance(self, cloud: Cloud, end: jax.Array) -> Cloud:
        """The cloud at time `end`, with every grain up to date."""
        sweep = self.deal.rows // self.deal.pairs  # steps in which a grain collides twice

        def running(cloud: Cloud) -> jax.Array:
            return jnp.any(cloud.time < end)

        def some_steps(cloud: Cloud) -> Cloud:
            cloud, _ = lax.while_loop(
                lambda carry: running(carry[0]) & (carry[1] < sweep),
                lambda carry: (self._step(carry[0], end), carry[1] + 1),
                (cloud, 0),
            )
            return self._refresh(cloud)

        return lax.while_loop(running, some_steps, cloud)

    def _refresh(self, cloud: Cloud) -> Cloud:
        """Update every grain, and stop each replica: a drift would outlast the cooling."""
        key, noise_key = jax.random.split(cloud.key)
        grains = self._up_to_date(cloud.grains, cloud.stamps, noise_key)
        present, counts = self.deal.present()[..., None], self.deal.counts.astype(grains.dtype)
        moving = (jnp.arange(grains.shape[-1]) < 3)[None, None]
        drift = jnp.where(present & moving, grains, 0.0).sum(1) / counts[:, None]
        grains = jnp.where(present, grains - drift[:, None], 0.0)
        temp_trans = jnp.sum(grains[..., :3] ** 2, axis=(1, 2)) / (3 * counts)
        return cloud._replace(grains=grains, temp_trans=temp_trans, key=key)

    def _up_to_date(self, grains: jax.Array, stamps: jax.Array, key: jax.Array) -> jax.Array:
        """Apply the drag and the noise that each grain has missed."""
        if not self._lazy:
            return grains
        then, now = grains[..., 6:], jnp.broadcast_to(stamps[:, None], grains[..., 6:].shape)
        damping = jnp.exp(-self.gas.drag * (now[..., :1] - then[..., :1]))
        v, w = damping * grains[..., :3], grains[..., 3:6]
        if self.drive is not None:
            noise = jax.random.normal(key, (2, *v.shape), jnp.float32).astype(v.dtype)
            v += jnp.sqrt(jnp.maximum(now[..., 1:2] - damping**2 * then[..., 1:2], 0)) * noise[0]
            w += jnp.sqrt(jnp.maximum(now[..., 2:] - then[..., 2:], 0)) * noise[1]
        return jnp.concatenate([v, w, now], axis=-1)

    def _tick(self, cloud: Cloud, end: jax.Array) -> tuple[Cloud, jax.Array]:
        """Advance the clocks by a step. Also gives the share of a whole step that was taken."""
        time = cloud.time
        whole = (2 * self.deal.pairs / self.deal.counts).astype(time.dtype)
        frequency = jnp.sqrt(cloud.temp_trans) if self.physical else jnp.ones_like(time)
        after = jnp.minimum(time + whole / frequency, end)
        heat: Any = [0.0, 0.0]
        if self.drive is not None:
            drive = jax.tree.map(lambda x: jnp.broadcast_to(x, time.shape), self.drive)
            if self.physical:  # ν_M must hardly change in a step, however cold the gas
                warming = drive.rates(self.closed, time, time)[0] / cloud.temp_trans
                after = jnp.minimum(after, time + whole / warming)
            for jump in drive.jumps:
                after = jnp.where(jump > time, jnp.minimum(after, jump), after)
            heat = [x * (after - time) for x in drive.rates(self.closed, (time + after) / 2, time)]

        collisions = frequency * (after - time)
        kept = jnp.exp(-2 * self.gas.drag * collisions)
        tau, trans, rot = cloud.stamps.T
        stamps = jnp.stack([tau + collisions, kept * trans + heat[0], rot + heat[1]], axis=1)
        ticked = Cloud(cloud.grains, after, stamps, kept * cloud.temp_trans + heat[0], cloud.key)
        return ticked, collisions / whole

    def _step(self, cloud: Cloud, end: jax.Array) -> Cloud:
        cloud, share = self._tick(cloud, end)
        key, own_key, noise_key = jax.random.split(cloud.key, 3)
        pairs, dtype = self.deal.pairs, cloud.grains.dtype
        bits = jax.random.bits(own_key, (6, self.deal.replicas, pairs), jnp.uint32)
        uniform = (bits.astype(dtype) + 0.5) * 2.0**-32
        places = (np.arange(self.deal.replicas)[:, None], self._choose(uniform[:3]))

        chosen = cloud.grains.at[places].get(mode="promise_in_bounds", unique_indices=True)
        chosen = self._up_to_date(chosen, cloud.stamps, noise_key)
        before = [
            [chosen[:, half, k + i] for i in range(3)]
            for half in (slice(pairs), slice(pairs, None))
            for k in (0, 3)
        ]
        after = collide_reduced(self.gas, before, _direction(uniform[3], uniform[4]))
        happens = uniform[5] < share[:, None] + 1e-9
        v1, w1, v2, w2 = (
            [jnp.where(happens, x, y) for x, y in zip(new, old, strict=True)]
            for new, old in zip(after, before, strict=True)
        )
        collided = jnp.concatenate([jnp.stack(v1 + w1, -1), jnp.stack(v2 + w2, -1)], axis=1)
        collided = jnp.concatenate([collided, chosen[..., 6:]], axis=-1)
        grains = cloud.grains.at[places].set(collided, mode="promise_in_bounds", unique_indices=True)

        temp_trans = cloud.temp_trans
        if self.physical:
            gained = dot(v1, v1) + dot(v2, v2) - dot(before[0], before[0]) - dot(before[2], before[2])
            temp_trans += gained.sum(1) / (3 * self.deal.counts.astype(dtype))
        return cloud._replace(grains=grains, temp_trans=temp_trans, key=key)

    def _choose(self, uniform: jax.Array) -> jax.Array:
        """Distinct grains of each replica; those of the first half meet those of the second.

        Lay a replica out, from a random grain on, in rows as long as the number wanted. One grain
        from each column can then never be the same grain twice.
        """
        pairs, counts = self.deal.pairs, self.deal.counts[:, None].astype(np.int32)

        def below(limit: Any, x: jax.Array) -> jax.Array:
            return jnp.minimum((x * np.asarray(limit, x.dtype)).astype(jnp.int32), limit - 1)

        column = np.arange(pairs, dtype=np.int32)[None]
        origin = below(counts, uniform[2, :, :1])
        partner = pairs + (column + below(pairs, uniform[2, :, -1:])) % pairs
        rows = [2 * pairs * below(counts // (2 * pairs), x) for x in uniform[:2]]
        place = origin + jnp.concatenate([rows[0] + column, rows[1] + partner], axis=1)
        return jnp.where(place < counts, place, place - counts)


def _direction(first: jax.Array, second: jax.Array) -> list[jax.Array]:
    """A unit vector, uniform over the sphere."""
    z, angle = 2 * first - 1, (2 * jnp.pi * second).astype(jnp.float32)  # float64 sines are slow
    x, y = jnp.cos(angle).astype(z.dtype), jnp.sin(angle).astype(z.dtype)
    radius = jnp.sqrt((1 - z**2) / (x**2 + y**2))
    return [radius * x, radius * y, z]
