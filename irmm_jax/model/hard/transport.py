"""The rates at which collisions of hard grains damp a stress and a heat flux.

They are those of the first Sonine approximation, about two Maxwellians.
"""

from collections.abc import Sequence
from functools import cache
from itertools import product

from ...core.arithmetic import Real
from ..grains.collision import dot
from ..names import SPINS
from .brackets import Observable
from .collisions import Collisions


def stress_decay(bracket: Collisions) -> Real:
    """Return the decay rate of the traceless part of ⟨vv⟩."""
    d = bracket.dimensions
    return -bracket(_stress(d), _stress(d)) / (d**2 * (d - 1) * (d + 2))


def heat_decay(bracket: Collisions) -> list[list[Real]]:
    """Return the matrix of decay rates of ⟨v²v⟩ and ⟨w²v⟩."""
    d_t, d_r = bracket.dimensions, SPINS[bracket.dimensions]
    trials = list(zip(_trials(d_t), (2 * d_t * (d_t + 2), 2 * d_t * d_r), strict=True))
    return [
        [-bracket(flux, trial, spins) / norm for trial, norm in trials]
        for flux, spins in ((_carried_motion, 0), (_carried_spin, 2))
    ]


def _carried_motion(v: Sequence, w: Sequence) -> list:
    return [dot(v, v) * x for x in v]


def _carried_spin(v: Sequence, w: Sequence) -> list:
    return [dot(w, w) * x for x in v]


@cache
def _stress(d: int) -> Observable:
    """Return d times the traceless part of vv, as an observable."""
    entries = list(product(range(d), repeat=2))
    return lambda v, w: [d * v[i] * v[j] - int(i == j) * dot(v, v) for i, j in entries]


@cache
def _trials(d: int) -> tuple[Observable, Observable]:
    """Return the two trial heat fluxes, made orthogonal to the momentum."""
    return (
        lambda v, w: [(dot(v, v) - d - 2) * x for x in v],
        lambda v, w: [(dot(w, w) - SPINS[d]) * x for x in v],
    )
