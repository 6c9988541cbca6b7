"""The search for events on curves that can be evaluated at any time.

Each curve is replaced, piece by piece, by a Chebyshev interpolant that matches it to within its
noise, and whose roots and extrema are cheap to isolate. No error passes from one piece to the
next. The pieces of a sum of exponentials grow in proportion to the time, so a slow mode costs only
the logarithm of its lifetime.
"""

from collections.abc import Callable, Sequence
from functools import cache, reduce
from operator import and_, or_
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ..backends.tracing.loops import choose, fold, repeat
from ..core.arithmetic import (
    Flag,
    Real,
    Vector,
    clip,
    cos,
    epsilon,
    is_finite,
    maximum,
    minimum,
    where,
)
from ..core.polynomial import total
from .arcs import (
    Candidate,
    Point,
    Stretch,
    Sweep,
    Tail,
    Watcher,
    along_arcs,
    first_sweep,
    with_tail,
    with_time,
)

_ARCS = 5  # in a piece, at the least
_FIRST_WIDTH = 1.0  # the time must be scaled so that the fastest modes decay in about this
_LEAST_GROWTH, _MOST_GROWTH, _SAFETY = 0.1, 5.0, 0.9  # of a piece over the one before
_MOST_PIECES = 2000
_NARROW = 1e-3  # of its start; a curve that is not finite on such a piece has overflowed
_MOST_RANGE = 1e3  # by which the noise may be asked to differ between the ends of a piece


class Survey(NamedTuple):
    """What is known of the curves at the end of a piece."""

    points: list[Point]
    tails: list[Tail]
    is_inaccurate: Flag  # whether the closed form has lost too many digits, which ends the search


class Followed(NamedTuple):
    """The state of all searches between two pieces.

    Attributes:
        sweeps: the state of each search.
        points: each curve, exactly, at `time`.
        time: how far the curves have been followed.
        width: the length of the next piece to try.
        pieces: how many have been tried.
        is_inaccurate: whether any survey was.
    """

    sweeps: list[Sweep]
    points: list[Point]
    time: Real
    width: Real
    pieces: Real
    is_inaccurate: Flag


def follow(
    curves: Callable[[Real], Vector],
    survey: Callable[[Real], Survey],
    watchers: Sequence[Watcher],
    are_wanted: Sequence[Flag],
    span: tuple[Real, float],
) -> Followed:
    """Follow curves until every search has ended. No argument may have derivatives.

    Args:
        curves: Gives the value of each curve at a time.
        survey: Gives the same with more details.
        watchers: The kind of event on each curve.
        are_wanted: Whether to search each.
        span: The first time, and the last at which the curves can be evaluated.
    """
    start, latest = span
    first = survey(start)
    starts = zip(watchers, first.points, are_wanted, strict=True)
    sweeps = [first_sweep(watcher, point, Candidate(0.0), x) for watcher, point, x in starts]

    def goes_on(done: Followed) -> Flag:
        are_over = reduce(and_, (x.is_over for x in done.sweeps))
        return (
            ~(are_over | done.is_inaccurate) & (done.time < latest) & (done.pieces < _MOST_PIECES)
        )

    def add_piece(done: Followed) -> Followed:
        end = minimum(done.time + done.width, latest)
        inner = _inner_samples(curves, done.time, end, len(watchers))
        return _with_piece(watchers, done, end, inner, survey(end))

    is_inaccurate = first.is_inaccurate & reduce(or_, are_wanted)
    begun = Followed(sweeps, first.points, start, _FIRST_WIDTH, 0.0, is_inaccurate)
    return repeat(goes_on, add_piece, begun)


def _degree() -> int:
    """Return the degree at which a piece of a decaying exponential about doubles the time."""
    return 12 if epsilon() < 1e-10 else 8


def _inner_samples(
    curves: Callable[[Real], Vector], start: Real, end: Real, count: int
) -> list[Vector]:
    """Evaluate the curves at the inner Chebyshev points between two times."""

    def add_sample(k: Real, samples: list[Vector]) -> list[Vector]:
        u = (1 - cos((k + 1) * (np.pi / _degree()))) / 2
        return [*samples[1:], curves(start + u * (end - start))]

    return fold(_degree() - 1, add_sample, [[0.0] * count] * (_degree() - 1))


def _with_piece(
    watchers: Sequence[Watcher], done: Followed, end: Real, inner: list[Vector], last: Survey
) -> Followed:
    """Update the searches with the piece up to `end`, if its interpolants are accurate."""
    width = end - done.time
    is_narrow = width <= _NARROW * done.time
    stretches, excesses, are_lost = [], [], []
    for n, (old, new) in enumerate(zip(done.points, last.points, strict=True)):
        series = _series_through([old.curve, *(row[n] for row in inner), new.curve])
        larger = maximum(old.noise, new.noise)
        noise = maximum(minimum(old.noise, new.noise), larger / _MOST_RANGE)
        error = abs(series[-1]) + abs(series[-2])
        are_lost.append(~is_finite(error) & is_narrow)
        excess = where(is_finite(error), where(error == 0, 0.0, error / noise), np.inf)
        excesses.append(where(done.sweeps[n].is_over | are_lost[n], 0.0, excess))
        stretches.append(_stretch_of(series, larger, done.time, width))
    excess = reduce(maximum, excesses)
    # Rounding that is worse than was reckoned must not stall the search.
    is_accepted = (excess <= 1) | (is_narrow & is_finite(excess))

    sweeps = []
    time = where(is_accepted, end, done.time)
    for n, (watcher, sweep) in enumerate(zip(watchers, done.sweeps, strict=True)):
        is_lost = is_accepted & are_lost[n] & ~sweep.is_over
        point = choose(is_lost, Point(np.nan, np.nan), sweep.point)
        sweep = sweep._replace(point=point, is_over=sweep.is_over | is_lost)
        sweep = along_arcs(watcher, sweep, stretches[n], is_accepted)
        sweep = with_tail(watcher, sweep, last.tails[n], is_accepted)
        sweeps.append(with_time(watcher, sweep, time))
    growth = clip(_SAFETY * excess ** (-1 / (_degree() - 1)), _LEAST_GROWTH, _MOST_GROWTH)
    # Later pieces are smoother, as the fast modes have died.
    growth *= where(is_accepted, minimum(end / done.time, 2.0) ** 0.5, 1.0)
    return Followed(
        sweeps,
        choose(is_accepted, last.points, done.points),
        time,
        width * growth,
        done.pieces + 1,
        last.is_inaccurate & is_accepted,
    )


@cache
def _to_series(degree: int) -> np.ndarray:
    """Return the matrix from values at the Chebyshev points, ascending, to coefficients."""
    points = -np.cos(np.pi * np.arange(degree + 1) / degree)
    return np.linalg.inv(chebyshev.chebvander(points, degree)).round(15)


def _series_through(values: Vector) -> Vector:
    """Return the Chebyshev coefficients of the polynomial with these values at its points."""
    degree = len(values) - 1
    middle = values[degree // 2]  # which is taken off first, so that rounding scales with the rest
    pairs = [(values[k] - middle, values[degree - k] - middle) for k in range(degree // 2)]
    # A coefficient of even order weighs opposite points alike, and one of odd order oppositely.
    halves = [[x + y for x, y in pairs], [x - y for x, y in pairs]]
    series = [
        total(float(weight) * x for weight, x in zip(row, halves[order % 2], strict=False))
        for order, row in enumerate(_to_series(degree))
    ]
    return [series[0] + middle, *series[1:]]


def _stretch_of(series: Vector, noise: Real, start: Real, width: Real) -> Stretch:
    """Return the stretch of a curve that has this Chebyshev series."""
    units = np.eye(len(series))
    rows = [np.pad(chebyshev.cheb2poly(x), (0, len(series)))[: len(series)] for x in units]
    powers = [
        total(float(weight) * x for weight, x in zip(column, series, strict=True) if weight)
        for column in np.transpose(rows)
    ]

    def point(u: Real) -> Point:
        x = 2 * u - 1
        return Point(reduce(lambda value, power: value * x + power, reversed(powers)), noise)

    return Stretch(point, lambda u: Candidate(start + u * width), width, _ARCS)
