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

from ...backends.tracing.duals import undefined_along
from ...model.grains.collision import Vector3, collide_reduced, dot
from ...model.grains.gas import Gas
from ...model.grains.observables import freedoms
from .flight import Covariance, Flight
from .sampling import direction, normal, uniform
from .timetable import Pace, Place, Timetable

# Relative speeds over √T_t: a Maxwellian's mean, and one that few pairs in 10,000 exceed.
_MEAN_SPEED, _HIGH_SPEED = {3: 4 / math.sqrt(math.pi), 2: math.sqrt(math.pi)}, 6.5
_CANDIDATES = 3  # of hard spheres, for about one collision


class ReplicaState(NamedTuple):
    """The grains of a replica, its clocks and its running averages."""

    # One row for each grain: V, w and the `stamps` as they were when it was last brought up to
    # date. A replica with one grain fewer than the largest ends in a row of zeros.
    grains: jax.Array
    fraction: jax.Array  # of the present segment of time; NaN once the run has failed
    tau: jax.Array
    peaks: dict[str, jax.Array]  # the largest magnitude of each function of time so far
    stamps: list[jax.Array]
    covariance: Covariance  # ⟨VV⟩
    speeds: list[jax.Array]  # of hard spheres, over √T_t: the last step's mean, and a bound


class Setting(NamedTuple):
    """The parameters of a replica's dynamics."""

    gas: Gas
    timetable: Timetable
    size: jax.Array  # the number of grains
    dimensions: int

    @property
    def flight(self) -> Flight:
        """The motion between collisions."""
        return Flight.of(self.gas, self.timetable.drive, self.dimensions)


class Progress(NamedTuple):
    """A replica, the segment of time that it is in, and the key of its next random numbers."""

    replica: ReplicaState
    place: Place
    key: jax.Array

    @property
    def is_under_way(self) -> jax.Array:
        """Whether it has neither reached the output time nor failed."""
        return self.replica.fraction < 1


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

    def start(self, setting: Setting, grains: jax.Array, key: jax.Array) -> Progress:
        """Return the replica at time zero, from V and w in an array of shape (grains, 6)."""
        place, peaks = setting.timetable.before_start()
        zero = jnp.zeros((), grains.dtype)
        blank = ReplicaState(grains, zero + 1, zero, peaks, [], [], [])
        stopped = self._centred(setting, blank, grains).grains
        # Stopping the replica took a little energy, which is now given back.
        present = (jnp.arange(len(grains)) < setting.size)[:, None]
        before = jnp.sum(jnp.where(present, grains[:, :3], 0.0) ** 2)
        lost = jnp.where(before > 0, before / jnp.sum(stopped[:, :3] ** 2), 1.0)
        scale = jnp.where(jnp.arange(6) < 3, jnp.sqrt(lost), 1.0)
        return Progress(self._centred(setting, blank, stopped[:, :6] * scale[None]), place, key)

    def _centred(self, setting: Setting, replica: ReplicaState, grains: jax.Array) -> ReplicaState:
        """Give a replica these grains, minus their mean velocity, which would never decay."""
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
        grains = jnp.pad(grains, ((0, 0), (0, flight.stamps)))
        return replica._replace(grains=grains, stamps=stamps, covariance=covariance, speeds=speeds)

    def advance(self, setting: Setting, progress: Progress, goal: jax.Array) -> Progress:
        """Advance to the time `goal`, bringing every grain up to date."""

        def sweep(progress: Progress) -> Progress:
            key, subkey = jax.random.split(progress.key)
            draws = self._draw(setting, progress.replica.grains, subkey)
            return self._sweep(setting, progress._replace(key=key), draws, goal)

        def leg(progress: Progress) -> Progress:
            """Simulate up to ten collisions per grain, and then remove the mean velocity again."""
            limit = progress.replica.tau + 10
            replica, place, key = lax.while_loop(
                lambda x: x.is_under_way & (x.replica.tau < limit), sweep, progress
            )
            key, subkey = jax.random.split(key)
            noise = _noise(setting, subkey, (6, len(replica.grains)), replica.grains.dtype)
            columns = setting.flight.brought_up_to_date(replica.grains.T, replica.stamps, noise)
            return Progress(self._centred(setting, replica, columns[:6].T), place, key)

        progress = _past_switches(setting, progress, goal, is_new_goal=True)
        return lax.while_loop(lambda x: x.is_under_way, leg, progress)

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

    def _sweep(
        self, setting: Setting, progress: Progress, draws: _Draws, goal: jax.Array
    ) -> Progress:
        """Run the drawn steps, through as many segments of time as they reach."""

        def within_segment(carry: tuple[Progress, jax.Array]) -> tuple[Progress, jax.Array]:
            progress, taken = carry
            replica, taken = self._steps(setting, progress.replica, progress.place, draws, taken)
            return _past_switches(setting, progress._replace(replica=replica), goal), taken

        def goes_on(carry: tuple[Progress, jax.Array]) -> jax.Array:
            progress, taken = carry
            return progress.is_under_way & (taken < len(draws.indices))

        first = progress, jnp.zeros_like(goal)
        if not progress.place.segment.pieces:  # no rate ever switches
            return within_segment(first)[0]
        return lax.while_loop(goes_on, within_segment, first)[0]

    def _steps(
        self, setting: Setting, replica: ReplicaState, place: Place, draws: _Draws, taken: jax.Array
    ) -> tuple[ReplicaState, jax.Array]:
        """Run the drawn steps after the `taken` ones, within one segment, and count them all.

        The clocks share one array, as each carried array slows the loop.
        """
        tree = jax.tree.structure((replica[1:], 0))

        def packed(replica: ReplicaState, k: jax.Array) -> tuple[jax.Array, jax.Array]:
            return replica.grains, jnp.stack(jax.tree.leaves((replica[1:], k)))

        def unpacked(grains: jax.Array, clocks: jax.Array) -> tuple[ReplicaState, jax.Array]:
            rest, k = jax.tree.unflatten(tree, list(clocks))
            return ReplicaState(grains, *rest), k

        def unfinished(carry: tuple) -> jax.Array:
            replica, k = unpacked(*carry)
            return (replica.fraction < 1) & (k < len(draws.indices))

        def step(carry: tuple) -> tuple:
            replica, k = unpacked(*carry)
            replica, share = self._advance_clocks(setting, replica, place)
            drawn = jax.tree.map(lambda x: x[k.astype(jnp.uint32)], draws)
            return packed(self._collide(setting, replica, drawn, share), k + 1)

        return unpacked(*lax.while_loop(unfinished, step, packed(replica, taken)))

    def _advance_clocks(
        self, setting: Setting, replica: ReplicaState, place: Place
    ) -> tuple[ReplicaState, jax.Array]:
        """Advance the clocks by one step, and also return the share of a full step that it was."""
        temp_trans = setting.flight.temperature(replica.covariance)
        whole = 2 * self.pairs / setting.size.astype(temp_trans.dtype)  # collisions of a grain
        frequency = jnp.sqrt(temp_trans) if self.physical else 1.0
        if self.hard:  # a Maxwellian's grains collide as often as Maxwell particles
            mean, bound = replica.speeds
            whole *= mean / bound
            frequency *= mean / _MEAN_SPEED[setting.dimensions] if self.physical else 1.0
        pace = Pace(whole, frequency, temp_trans)
        step = setting.timetable.step(
            place, replica.fraction, replica.peaks, pace, self.physical or self.hard
        )
        collisions = frequency * step.duration
        stamps, covariance = setting.flight.advanced(
            setting.gas, step.integrals, collisions, replica.stamps, replica.covariance
        )
        advanced = replica._replace(
            fraction=step.fraction,
            tau=replica.tau + collisions,
            peaks=step.peaks,
            stamps=stamps,
            covariance=covariance,
        )
        return advanced, collisions / whole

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
        # A change in the probability changes which pairs collide, which no derivative can follow.
        mark = undefined_along(fraction, np.True_)
        v1, w1, v2, w2 = ([
            [mark * jnp.where(happens, x, y) for x, y in zip(new, old, strict=True)]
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


def _past_switches(
    setting: Setting, progress: Progress, goal: jax.Array, is_new_goal: bool = False
) -> Progress:
    """Move a replica that has reached the end of its segment on, unless it is at the goal."""

    def must_move(carry: tuple[Place, jax.Array, jax.Array]) -> jax.Array:
        place, fraction, is_first = carry
        return (fraction >= 1) & (is_first | place.flagged_segment.ends_at_switch)

    def move(carry: tuple[Place, jax.Array, jax.Array]) -> tuple[Place, jax.Array, jax.Array]:
        place = setting.timetable.next_place(carry[0], goal)
        span = place.segment.span
        # An empty segment is over at once, and one without an end fails the run.
        return place, jnp.where(span > 0, 0.0, span + 1), jnp.array(False)

    if not (is_new_goal or progress.place.segment.pieces):
        return progress
    first = progress.place, progress.replica.fraction, jnp.array(is_new_goal)
    place, fraction, _ = lax.while_loop(must_move, move, first)
    return Progress(progress.replica._replace(fraction=fraction), place, progress.key)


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
