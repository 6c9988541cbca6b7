"""The exact motion of a grain between collisions, under linear forces and white noise.

It is applied lazily, when the grain is next selected. Each grain carries the replica's `stamps`
from its last update: the time integral of each force's rate, and the accumulated noise covariance.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import jax
import jax.numpy as jnp
import numpy as np

from ...core.arithmetic import Real
from ...core.checks import Values
from ...core.polynomial import total
from ...model.driving.forces import FORCES
from ...model.grains.collision import Vector3, dot
from ...model.grains.gas import Gas
from ...model.names import HEAT
from ...solvers.drive import Drive
from .sampling import deviation

Covariance = list[Real]  # a covariance: six entries, or one while it is isotropic
RateIntegrals = Mapping[str, Real]  # each force's rate, integrated over some time

_ENTRIES = list(combinations_with_replacement(range(3), 2))
_MOST_TERMS = 24
_AUGMENTED = "drag_trans"  # the force that the augmented model adds


@dataclass(frozen=True)
class _Motion:
    """The effect of the forces on one vector, V or w."""

    matrices: dict[str, np.ndarray]

    @cached_property
    def _mixing(self) -> dict[str, np.ndarray]:
        traceless = {name: m - m.trace() / 3 * np.eye(3) for name, m in self.matrices.items()}
        return {name: m for name, m in traceless.items() if m.any()}

    @property
    def size(self) -> int:
        return 6 if self._mixing else 1

    def _scale(self, integrals: RateIntegrals) -> Real:
        rates = {name: float(m.trace()) / 3 for name, m in self.matrices.items() if m.trace()}
        return jnp.exp(total(k * integrals[name] for name, k in rates.items())) if rates else 1.0

    def carry(self, integrals: RateIntegrals, vector: Vector3) -> list[Real]:
        """Apply the exponential of the forces to a vector. For shear its series has two terms."""
        series_sum, term = list(vector), vector
        pattern = total(abs(m) for m in self._mixing.values()) * np.ones((3, 3))
        for n in range(1, _MOST_TERMS):
            if not np.linalg.matrix_power(pattern, n).any():
                break
            term = [
                total(
                    float(k) / n * integrals[name] * x
                    for name, m in self._mixing.items()
                    for k, x in zip(m[i], term, strict=True)
                    if k
                )
                for i in range(3)
            ]
            series_sum = [x + y for x, y in zip(series_sum, term, strict=True)]
        return [self._scale(integrals) * x for x in series_sum]

    def carry_covariance(self, integrals: RateIntegrals, covariance: Covariance) -> Covariance:
        if self.size == 1:
            return [self._scale(integrals) ** 2 * covariance[0]]
        rows = [
            [covariance[_ENTRIES.index((min(i, j), max(i, j)))] for j in range(3)] for i in range(3)
        ]
        once = [self.carry(integrals, row) for row in rows]
        twice = [self.carry(integrals, column) for column in zip(*once, strict=True)]
        return [twice[i][j] for i, j in _ENTRIES]

    def heated(self, integrals: RateIntegrals, heat: Real, covariance: Covariance) -> Covariance:
        """Advance a covariance by a short step, adding the step's heat at its midpoint."""
        half = {name: integral / 2 for name, integral in integrals.items()}
        pairs = zip(self.carry_covariance(half, covariance), _ENTRIES, strict=False)
        return self.carry_covariance(half, [x + heat if i == j else x for x, (i, j) in pairs])

    def kicks(self, covariance: Covariance, noise: Vector3) -> list[Real]:
        """Transform standard normal deviates to this covariance, by its Cholesky factor."""
        if self.size == 1:
            return [deviation(covariance[0]) * x for x in noise]
        xx, xy, xz, yy, yz, zz = covariance
        a = deviation(xx)
        b, d = (jnp.where(a > 0, x / a, 0.0) for x in (xy, xz))
        c = deviation(yy - b**2)
        e = jnp.where(c > 0, (yz - b * d) / c, 0.0)
        f = deviation(zz - d**2 - e**2)
        return [dot(row, noise) for row in ((a, 0, 0), (b, c, 0), (d, e, f))]


@dataclass(frozen=True)
class Flight:
    """The motion between collisions: the active forces, and whether there is noise."""

    forces: tuple[str, ...]
    heated: bool
    dimensions: int

    @classmethod
    def of(cls, gas: Gas, drive: Drive | None, dimensions: int) -> "Flight":
        """Return the motion of the grains of this gas under this drive."""
        forces = (*(drive.forces if drive else ()), *[_AUGMENTED] * gas.augmented)
        return cls(tuple(dict.fromkeys(forces)), drive is not None and drive.is_heated, dimensions)

    @cached_property
    def _motions(self) -> list[_Motion]:
        matrices = {name: np.array(FORCES[name].matrices(), float) for name in self.forces}
        return [_Motion({name: m[k] for name, m in matrices.items()}) for k in range(2)]

    @property
    def stamps(self) -> int:
        """The number of stamps that a grain carries."""
        return len(self.forces) + self.heated * sum(motion.size for motion in self._motions)

    def _unpacked(self, stamps: Sequence[Real]) -> tuple[dict[str, Real], list[Covariance]]:
        noise, split = list(stamps[len(self.forces) :]), self._motions[0].size
        return dict(zip(self.forces, stamps, strict=False)), [noise[:split], noise[split:]]

    def covariance_of(self, v: Vector3) -> Covariance:
        """Return the sum of VV over the grains."""
        if self._motions[0].size == 1:
            return [dot(v, v).sum() / self.dimensions]
        return [(v[i] * v[j]).sum() for i, j in _ENTRIES]

    def advanced(
        self,
        gas: Gas,
        integrals: RateIntegrals,
        collisions: Real,
        stamps: Sequence[Real],
        covariance: Covariance,
    ) -> tuple[list[Real], Covariance]:
        """Return the stamps and ⟨VV⟩ after a step with these integrals of the rates."""
        trans, rot = (integrals.get(name, 0.0) for name in HEAT)
        integrals = {name: integrals.get(name, 0.0) for name in self.forces}
        if gas.augmented:
            integrals[_AUGMENTED] += gas.augmenting_drag * collisions
        before, noises = self._unpacked(stamps)
        after = [before[name] + integrals[name] for name in self.forces]
        for motion, heat, noise in zip(self._motions, (trans, rot), noises, strict=True):
            after += motion.heated(integrals, heat, noise) if self.heated else []
        return after, self._motions[0].heated(integrals, trans, covariance)

    def brought_up_to_date(
        self, columns: jax.Array, stamps: Sequence[Real], noise: Values
    ) -> jax.Array:
        """Apply the forces and the noise that each grain has missed. Each column is one grain."""
        if not self.stamps:
            return columns
        (then, old), (now, new) = self._unpacked(list(columns[6:])), self._unpacked(stamps)
        integrals, carried_vectors = {name: now[name] - then[name] for name in self.forces}, []
        for k, motion in enumerate(self._motions):
            vector = motion.carry(integrals, list(columns[3 * k : 3 * k + 3]))
            if self.heated:
                missed = map(jnp.subtract, new[k], motion.carry_covariance(integrals, old[k]))
                kicks = motion.kicks(list(missed), list(noise[3 * k : 3 * k + 3]))
                vector = list(map(jnp.add, vector, kicks))
            carried_vectors += vector
        return jnp.stack(jnp.broadcast_arrays(*carried_vectors, *stamps))

    def temperature(self, covariance: Covariance) -> Real:
        """Return T_t, from ⟨VV⟩."""
        diagonal = [
            covariance[_ENTRIES.index((k, k))]
            for k in range(self.dimensions if covariance[1:] else 1)
        ]
        return total(diagonal) / len(diagonal)
