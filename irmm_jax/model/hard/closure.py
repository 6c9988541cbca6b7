"""The Sonine closure: the rates of the two temperatures and of the cumulants of hard grains.

The distribution is a Maxwellian times 1 + Σ aφ, with a Sonine polynomial φ for each cumulant a.
Each collisional moment, and the collision rate, keeps its terms of first order in the cumulants.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

from ...core.arithmetic import Flag, Real, epsilon
from ...core.checks import Range
from ...core.polynomial import total
from ..grains.collision import dot
from ..grains.gas import Gas
from ..maxwell.cumulants import cumulants_of
from ..names import CUMULANTS, SPINS
from .brackets import Observable
from .collisions import Collisions

TRUSTED = 0.3  # the size of a cumulant up to which the closure follows simulated grains


class _Cumulant(NamedTuple):
    """The mean of `moment` is `unit` times the cumulant plus `maxwellian`."""

    moment: Observable
    unit: float
    maxwellian: float
    degrees: tuple[int, int]  # in v and in w
    sonine: Observable  # φ is this over `norm`
    norm: float


def _v2(v: Sequence, w: Sequence) -> list:
    return [dot(v, v)]


def _w2(v: Sequence, w: Sequence) -> list:
    return [dot(w, w)]


def _kurtosis(square: Observable, d: int, degrees: tuple[int, int]) -> _Cumulant:
    def sonine(v: Sequence, w: Sequence) -> list:
        return [x * x - 2 * (d + 2) * x + d * (d + 2) for x in square(v, w)]

    return _Cumulant(lambda v, w: [square(v, w)[0] ** 2], d * (d + 2), 1, degrees, sonine, 8)


@cache
def _cumulants(dimensions: int) -> list[_Cumulant]:
    d_t, d_r = dimensions, SPINS[dimensions]

    def aligned(v: Sequence, w: Sequence) -> list:
        return [3 * dot(v, w) ** 2 - dot(v, v) * dot(w, w)]

    def correlated(v: Sequence, w: Sequence) -> list:
        return [(dot(v, v) - d_t) * (dot(w, w) - d_r)]

    return [
        _kurtosis(_v2, d_t, (4, 0)),
        _kurtosis(_w2, d_r, (0, 4)),
        _Cumulant(lambda v, w: [dot(v, v) * dot(w, w)], d_t * d_r, 1, (2, 2), correlated, 4),
        *[_Cumulant(aligned, 45 / 2, 0, (2, 2), aligned, 8)] * (dimensions == 3),
    ]


class Rates(NamedTuple):
    """The rates of change of log T_t, log T_r and the cumulants, and that of collisions."""

    trans: Real
    rot: Real
    cumulants: list[Real]
    collisions: Real


@dataclass(frozen=True)
class Closure:
    """The closure for spheres, in three dimensions, or for disks, in two."""

    dimensions: int
    is_gaussian: bool = False  # whether the cumulants are held at zero, which is ten times faster

    @property
    def names(self) -> tuple[str, ...]:
        """The cumulants of this closure. Disks have no a00, as their spin is normal to V."""
        return () if self.is_gaussian else CUMULANTS[: self.dimensions + 1]

    def collisional(self, gas: Gas, theta: Real, cumulants: Sequence[Real] | None = None) -> Rates:
        """Return the collisional rates, in units of a Maxwellian's collision rate at the same T_t.

        Without `cumulants` the gas is two Maxwellians, and only the temperatures have rates.
        """
        bracket = Collisions(gas, theta, self.dimensions)
        pairs = list(zip(_cumulants(self.dimensions), cumulants or (), strict=False))

        def mean(psi: Observable | None, spins: int) -> Real:
            corrections = (a / x.norm * bracket(psi, x.sonine, spins) for x, a in pairs)
            return total([bracket(psi, None, spins), *corrections])

        trans, rot = mean(_v2, 0) / self.dimensions, mean(_w2, 2) / SPINS[self.dimensions]
        rates = [
            mean(x.moment, x.degrees[1]) / x.unit
            - (x.degrees[0] / 2 * trans + x.degrees[1] / 2 * rot) * (a + x.maxwellian)
            for x, a in pairs
        ]
        return Rates(trans, rot, rates, mean(None, 0))

    def driven(
        self,
        gas: Gas,
        theta: Real,
        cumulants: Sequence[Real],
        frequency: Real,
        heating: Sequence[Real],
        damping: Sequence[Real],
        physical: bool,
    ) -> Rates:
        """Return the rates per unit time on the run's clock, including white noise and drag.

        `frequency` is the collision rate of a Maxwellian on the physical clock, and of the gas
        itself on the other. `heating` is the rate of each noise over the temperature that it
        raises.
        """
        collisional_rates = self.collisional(gas, theta, cumulants)
        unit = frequency if physical else frequency / collisional_rates.collisions
        trans, rot = (
            unit * x + heat - 2 * drag
            for x, heat, drag in zip(collisional_rates[:2], heating, damping, strict=True)
        )
        # Noise is Gaussian, so it only dilutes a cumulant. Drag leaves the shape as it is.
        rates = [
            unit * rate - (x.degrees[0] / 2 * heating[0] + x.degrees[1] / 2 * heating[1]) * a
            for x, a, rate in zip(
                _cumulants(self.dimensions), cumulants, collisional_rates.cumulants, strict=False
            )
        ]
        return Rates(trans, rot, rates, unit * collisional_rates.collisions)


def isotropy(closure: Closure, scaled: Mapping[str, Real]) -> Iterator[Range]:
    """Yield the conditions that the scaled moments of the closure's initial state must satisfy."""
    reason = "the closure is of an isotropic gas; use simulate, or the Maxwell model"
    slack = epsilon() ** 0.75
    yield from (
        Range(x, scaled[x], 0, 0, reason, slack=slack) for x in ("spin", "stress", "spin_stress")
    )
    if closure.dimensions == 2:
        yield Range("a00", cumulants_of(scaled)["a00"], 0, 0, "disks have none", slack=slack)


def is_smooth(gas: Gas) -> Flag:
    """Return whether collisions leave the spins unchanged."""
    return gas.beta == -1 if gas.friction is None else (gas.beta == -1) | (gas.friction == 0)
