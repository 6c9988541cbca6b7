"""What happens to a grain between collisions: linear forces and white noise, both exact.

They are applied only when a grain is next looked at. It carries the replica's `stamps` from the
time before: each force's rate, integrated, and the covariance that the noise has built up.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...core.polynomial import total
from ...model.driving.controls import Drive
from ...model.driving.forces import FORCES
from ...model.grains.collision import Vector3, dot
from ...model.grains.gas import Gas
from ...model.names import HEAT

Spread = list[Any]  # a covariance: six entries, or one while it is isotropic
Doses = Mapping[str, Any]  # each force's rate, integrated over some time

_ENTRIES = list(combinations_with_replacement(range(3), 2))
_MOST_TERMS = 24
_AUGMENTED = "drag_trans"  # the force that the augmented model adds


@dataclass(frozen=True)
class _Motion:
    """What the forces do to one vector, V or w."""

    matrices: dict[str, np.ndarray]

    @cached_property
    def _mixing(self) -> dict[str, np.ndarray]:
        traceless = {name: m - m.trace() / 3 * np.eye(3) for name, m in self.matrices.items()}
        return {name: m for name, m in traceless.items() if m.any()}

    @property
    def size(self) -> int:
        return 6 if self._mixing else 1

    def _scale(self, doses: Doses) -> Any:
        rates = {name: float(m.trace()) / 3 for name, m in self.matrices.items() if m.trace()}
        return jnp.exp(total(k * doses[name] for name, k in rates.items())) if rates else 1.0

    def carry(self, doses: Doses, vector: Vector3) -> list[Any]:
        """The exponential of the forces, on a vector. For shear its series has two terms."""
        series_sum, term = list(vector), vector
        pattern = total(abs(m) for m in self._mixing.values()) * np.ones((3, 3))
        for n in range(1, _MOST_TERMS):
            if not np.linalg.matrix_power(pattern, n).any():
                break
            term = [
                total(
                    float(k) / n * doses[name] * x
                    for name, m in self._mixing.items()
                    for k, x in zip(m[i], term, strict=True)
                    if k
                )
                for i in range(3)
            ]
            series_sum = [x + y for x, y in zip(series_sum, term, strict=True)]
        return [self._scale(doses) * x for x in series_sum]

    def carry_spread(self, doses: Doses, spread: Spread) -> Spread:
        if self.size == 1:
            return [self._scale(doses) ** 2 * spread[0]]
        rows = [
            [spread[_ENTRIES.index((min(i, j), max(i, j)))] for j in range(3)] for i in range(3)
        ]
        once = [self.carry(doses, row) for row in rows]
        twice = [self.carry(doses, column) for column in zip(*once, strict=True)]
        return [twice[i][j] for i, j in _ENTRIES]

    def heated(self, doses: Doses, heat: Any, spread: Spread) -> Spread:
        """After a short step, with its heat added halfway."""
        half = {name: dose / 2 for name, dose in doses.items()}
        pairs = zip(self.carry_spread(half, spread), _ENTRIES, strict=False)
        return self.carry_spread(half, [x + heat if i == j else x for x, (i, j) in pairs])

    def kicks(self, spread: Spread, noise: Vector3) -> list[Any]:
        """Normal numbers with this covariance, by Cholesky's factor."""

        def root(x: Any) -> Any:
            return jnp.sqrt(jnp.maximum(x, 0))

        if self.size == 1:
            return [root(spread[0]) * x for x in noise]
        xx, xy, xz, yy, yz, zz = spread
        a = root(xx)
        b, d = (jnp.where(a > 0, x / a, 0.0) for x in (xy, xz))
        c = root(yy - b**2)
        e = jnp.where(c > 0, (yz - b * d) / c, 0.0)
        return [dot(row, noise) for row in ((a, 0, 0), (b, c, 0), (d, e, root(zz - d**2 - e**2)))]


@dataclass(frozen=True)
class Flight:
    """The forces that act, and whether there is noise."""

    forces: tuple[str, ...]
    heated: bool
    dimensions: int

    @classmethod
    def of(cls, gas: Gas, drive: Drive | None, dimensions: int) -> "Flight":
        """The flight of the grains of this gas."""
        forces = (*(drive.forces if drive else ()), *[_AUGMENTED] * gas.augmented)
        return cls(tuple(dict.fromkeys(forces)), drive is not None and drive.is_heated, dimensions)

    @cached_property
    def _motions(self) -> list[_Motion]:
        matrices = {name: np.array(FORCES[name].matrices(), float) for name in self.forces}
        return [_Motion({name: m[k] for name, m in matrices.items()}) for k in range(2)]

    @property
    def stamps(self) -> int:
        """How many stamps a grain carries."""
        return len(self.forces) + self.heated * sum(motion.size for motion in self._motions)

    def _unpacked(self, stamps: Sequence[Any]) -> tuple[dict[str, Any], list[Spread]]:
        noise, split = list(stamps[len(self.forces) :]), self._motions[0].size
        return dict(zip(self.forces, stamps, strict=False)), [noise[:split], noise[split:]]

    def spread_of(self, v: Vector3) -> Spread:
        """The sum of VV over grains."""
        if self._motions[0].size == 1:
            return [dot(v, v).sum() / self.dimensions]
        return [(v[i] * v[j]).sum() for i, j in _ENTRIES]

    def advanced(
        self, gas: Gas, doses: Doses, collisions: Any, stamps: Sequence[Any], spread: Spread
    ) -> tuple[list[Any], Spread]:
        """The stamps and ⟨VV⟩ after a step, with these doses of force and heat."""
        trans, rot = (doses.get(name, 0.0) for name in HEAT)
        doses = {name: doses.get(name, 0.0) for name in self.forces}
        if gas.augmented:
            doses[_AUGMENTED] += gas.augmenting_drag * collisions
        before, noises = self._unpacked(stamps)
        after = [before[name] + doses[name] for name in self.forces]
        for motion, heat, noise in zip(self._motions, (trans, rot), noises, strict=True):
            after += motion.heated(doses, heat, noise) if self.heated else []
        return after, self._motions[0].heated(doses, trans, spread)

    def caught_up(self, columns: jax.Array, stamps: Sequence[Any], noise: Any) -> jax.Array:
        """Apply what each grain, one in each column, has missed."""
        if not self.stamps:
            return columns
        (then, old), (now, new) = self._unpacked(list(columns[6:])), self._unpacked(stamps)
        doses, carried_vectors = {name: now[name] - then[name] for name in self.forces}, []
        for k, motion in enumerate(self._motions):
            vector = motion.carry(doses, list(columns[3 * k : 3 * k + 3]))
            if self.heated:
                missed = map(jnp.subtract, new[k], motion.carry_spread(doses, old[k]))
                kicks = motion.kicks(list(missed), list(noise[3 * k : 3 * k + 3]))
                vector = list(map(jnp.add, vector, kicks))
            carried_vectors += vector
        return jnp.stack(jnp.broadcast_arrays(*carried_vectors, *stamps))

    def temperature(self, spread: Spread) -> Any:
        """T_t, from ⟨VV⟩."""
        diagonal = [
            spread[_ENTRIES.index((k, k))] for k in range(self.dimensions if spread[1:] else 1)
        ]
        return total(diagonal) / len(diagonal)
