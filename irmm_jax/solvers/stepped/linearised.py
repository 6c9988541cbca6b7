"""The future of a gas that is near its stationary state, from its linearised equations.

Newton's step δ = -J⁻¹f gives the distance to that state. No later distance exceeds A|δ|, where A
has the largest magnitude that each entry of exp(Jt) ever takes. Repeated squaring finds A, and
shows on the way that the state is stable. Nothing divides by a difference of rates.
"""

from collections.abc import Mapping
from functools import reduce
from operator import and_
from typing import NamedTuple

import numpy as np

from ...backends.tracing.duals import is_zero, slopes_along
from ...backends.tracing.loops import repeat
from ...core.arithmetic import Flag, Matrix, Real, Vector, clip, maximum, or_nan, sqrt, where
from ...core.polynomial import total
from ...model.hard.closure import is_smooth
from ...model.names import HEAT
from ..futures import Future, Outputs, futures_of, spread
from ..linalg.small_matrices import eliminate
from ..members import Members, Snapshot
from .equations import Conditions, Equations, tiny_theta
from .units import Modes, sizes_of

_MARGIN = 2.0  # for the terms of second order, and for sampling exp(Jt) once in each octave
_NEAR = 0.05  # the relative distance within which that margin holds
_MOST_SQUARINGS = 60  # which reach rates as slow as rounding
_DECAYED = 0.1  # a norm of exp(Jt) after which it can only fall

Entries = dict[tuple[int, int], Real]  # of a matrix, where they may not be zero


def linearised_futures(
    equations: Equations,
    member: Members,
    now: Snapshot,
    rates: Mapping[str, Real],
    outputs: Outputs,
    resolution: Real,
) -> list[Future]:
    """Bound a gas's outputs at all later times. No argument may have derivatives.

    Args:
        equations: The model. The outputs may depend only on its unknowns.
        member: The gas.
        now: Its present moments.
        rates: The constant rates of its drive.
        outputs: Gives the outputs of a snapshot.
        resolution: The relative distance that is lost in the solver's error.
    """
    system = _ScaledSystem(equations, member, now, rates)
    y = [1.0, 1.0, *equations.shape_of(now.scaled)]
    units = [[-float(i == j) for i in range(len(y))] for j in range(len(y))]
    decay = list(zip(*(slopes_along(system.motion, y, unit) for unit in units), strict=True))
    distances = eliminate(decay, system.motion(y))
    amplification, is_stable = _amplification(decay)
    radii = [
        _MARGIN * total(x * abs(distances[j]) for (i, j), x in amplification.items() if i == row)
        for row in range(len(y))
    ]

    centre = {
        str(k): x + distance for k, (x, distance) in enumerate(zip(y, distances, strict=True))
    }
    sizes = [1 + abs(x) for x in y]
    is_near = reduce(and_, (x <= _NEAR * size for x, size in zip(radii, sizes, strict=True)))
    is_at_rest = reduce(
        and_, (abs(x) <= resolution * size for x, size in zip(distances, sizes, strict=True))
    )

    def snapshot(named: Mapping[str, Real]) -> Snapshot:
        return system.snapshot([named[key] for key in centre])

    spreads = spread(lambda x: outputs(snapshot(x)), centre, dict(zip(centre, radii, strict=True)))
    is_valid = is_stable & (is_near | is_at_rest) & system.is_autonomous
    growths = system.growths(list(centre.values()), resolution)
    return futures_of(outputs, snapshot(centre), spreads, growths, is_valid, is_at_rest)


class _ScaledSystem:
    """The equations per collision, in units of the present temperatures.

    A temperature that no noise sustains has no stationary value. Its unit then follows it, so that
    the shape alone must come to rest.
    """

    def __init__(
        self, equations: Equations, member: Members, now: Snapshot, rates: Mapping[str, Real]
    ) -> None:
        self._equations = equations
        self._member = member
        self._now = now
        self._coefficients = equations.coefficients(member, is_stacked=False)
        self._theta = clip(now.theta, tiny_theta(), 1 / tiny_theta())
        frequency = sqrt(now.temp_trans) if equations.physical else 1.0
        units = dict(zip(HEAT, (now.temp_trans, now.temp_rot), strict=True))
        self._rates = {
            name: where(rate == 0, 0.0, rate / units.get(name, 1.0) / frequency)
            for name, rate in rates.items()
        }
        self._are_coupled = np.True_ & (total(equations.couplings(member)) > 0)
        are_unheated = [np.True_ & (rates.get(name, 0.0) == 0) for name in HEAT]
        both = are_unheated[0] & are_unheated[1]
        self._are_free = Modes(*(both | (x & ~self._are_coupled) for x in are_unheated))

    @property
    def is_autonomous(self) -> Flag:
        """Whether the rates per collision stay as they are, even as the gas cools."""
        if not self._equations.physical:
            return np.True_
        return ~self._are_free.trans | (total(self._rates.values()) == 0)

    def _slopes(self, y: Vector) -> Vector:
        frequency = sqrt(y[0]) if self._equations.physical else 1.0
        now = Conditions(self._theta, frequency, self._rates)
        return self._equations.slopes(y, now, self._member.gas, self._coefficients).moments

    def _followed(self, x: Vector) -> Modes:
        """Return what each unit follows, of the temperatures or their slopes: the whole energy."""
        weight = self._theta * (1.0 if self._equations.dimensions == 3 else 0.5)
        whole = (x[0] + weight * x[1]) / (1 + weight)
        return Modes(*(where(self._are_coupled, whole, own) for own in x[:2]))

    def growths(self, y: Vector, resolution: Real = 0.0) -> Modes:
        """Return the logarithmic rate at which each unit follows its temperature."""
        changes = zip(self._followed(self._slopes(y)), self._followed(y), strict=True)
        rates = [change / size for change, size in changes]
        if not is_zero(resolution):  # the energy of elastic grains changes only by rounding
            gas = self._member.gas
            is_elastic = (
                (gas.alpha == 1) & (abs(gas.beta) == 1) & (total(self._rates.values()) == 0)
            )
            rates = [where(is_elastic & (abs(x) < resolution), 0.0, x) for x in rates]
        return Modes(
            *(where(is_free, x, 0.0) for is_free, x in zip(self._are_free, rates, strict=True))
        )

    def motion(self, y: Vector) -> Vector:
        """Return the slopes in the moving units."""
        equations = self._equations
        # A unit also closes in on what it follows, so that no direction is neutral.
        lags = zip(self._are_free, self.growths(y), self._followed(y), strict=True)
        growths = Modes(*(rate + where(is_free, size - 1, 0.0) for is_free, rate, size in lags))
        triples = zip(self._slopes(y), equations.dilutions(growths), y, strict=True)
        slopes = [slope - dilution * x for slope, dilution, x in triples]
        # Nothing changes the shape of the spins of smooth grains.
        is_frozen = is_smooth(self._member.gas) & self._are_free.rot
        present = [1.0, 1.0, *equations.shape_of(self._now.scaled)]
        for k, (in_v, _) in enumerate(equations.degrees):
            if k >= 2 and not in_v:
                slopes[k] = where(is_frozen, present[k] - y[k], slopes[k])
        return slopes

    def snapshot(self, y: Vector) -> Snapshot:
        """Convert the unknowns to temperatures and scaled moments."""
        now, equations = self._now, self._equations
        factors = sizes_of(equations.degrees[2:], Modes(1 / y[0], 1 / y[1]))
        scaled = equations.moments_of([x * k for x, k in zip(y[2:], factors, strict=True)])
        return now._replace(
            temp_trans=now.temp_trans * y[0],
            temp_rot=now.temp_rot * y[1],
            theta=now.theta * (y[1] / y[0]),
            scaled={**now.scaled, **scaled},
        )


class _Squaring(NamedTuple):
    """The state of the search for the amplification.

    Attributes:
        change: exp(Jt) - 1, which keeps the digits of slow rates.
        peaks: the largest magnitude of each entry of exp(Jt) so far.
        norm: the present largest sum of a row's magnitudes.
        count: how often t has doubled.
    """

    change: Entries
    peaks: Entries
    norm: Real = 1.0
    count: Real = 0.0


def _amplification(decay: Matrix) -> tuple[Entries, Flag]:
    """Return the largest magnitude of each entry of exp(-decay·t), and whether that decays."""
    size = len(decay)
    places = {(i, j) for i in range(size) for j in range(size) if not is_zero(decay[i][j])}
    for k in range(size):  # Warshall's closure, within which every power lies
        places |= {(i, j) for i, m in places if m == k for n, j in places if n == k}
    pattern = sorted(places)

    def square(done: _Squaring) -> _Squaring:
        old = done.change
        change = {
            (i, j): 2 * old[i, j]
            + total(old[i, k] * old[k, j] for k in range(size) if {(i, k), (k, j)} <= places)
            for i, j in pattern
        }
        sizes = {(i, j): abs(x + float(i == j)) for (i, j), x in change.items()}
        rows = (total(x for (i, _), x in sizes.items() if i == row) for row in range(size))
        peaks = {place: maximum(x, done.peaks[place]) for place, x in sizes.items()}
        return _Squaring(
            change,
            peaks,
            or_nan(total(peaks.values()) < np.inf, reduce(maximum, rows)),
            done.count + 1,
        )

    # Euler's step over an eighth of the shortest lifetime is accurate enough for a bound.
    step = 1 / (8 * reduce(maximum, (abs(decay[k][k]) for k in range(size))))
    first = _Squaring(
        {(i, j): -step * decay[i][j] for i, j in pattern},
        {(i, j): float(i == j) for i, j in pattern},
    )
    end = repeat(lambda x: (x.norm > _DECAYED) & (x.count < _MOST_SQUARINGS), square, first)
    return end.peaks, end.norm <= _DECAYED
