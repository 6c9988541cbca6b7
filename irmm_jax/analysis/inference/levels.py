"""Level sets: every value of one parameter at which an output equals a given number.

The output and its derivative are sampled over the interval. A cell whose ends do not tell a
consistent story is halved, again and again. Each change of sign is then refined by Newton's method,
and kept only if the output really takes the level there.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from ...core.arithmetic import epsilon, float_type
from ...core.checks import Range, Values, as_count, require, require_known
from ...core.status import Status
from ...model.names import Named
from ...ode.roots import Iteration
from ..calculations import Arguments, Axes, Calculation
from .intervals import Interval
from .sensitivity import differentiated

LEVEL_OPTIONS = ("of", "quantity", "ranges", "samples", "roots")
SAMPLES = 256  # along the interval, by default
ROOTS = 8  # for each member, by default
_MOST_STEPS = 100  # of Newton's method or of bisection
_MEANINGS = {
    Status.NO_EVENT: "the output does not take that value in the interval",
    Status.OUT_OF_RANGE: "there are further roots; allow more with roots",
    Status.ARBITRARY: "the output has that value over a whole stretch, which is not listed",
}


def level_of(
    base: Calculation, quantity: str, along: str, interval: Interval, samples: int, roots: int
) -> Calculation:
    """Return the calculation of the values of `along` at which a quantity equals `level`."""
    if not base.is_own or base.parameters:
        require_known([along], base.parameters, f"a parameter of {base.name}")
    if "level" in base.parameters:
        raise ValueError("the function's parameter `level` needs another name in a level set")
    samples, roots = as_count("samples", samples, 2, 2**20), as_count("roots", roots)
    slopes = differentiated(base, along, (quantity,))
    settings = {
        "quantity": quantity,
        "along": [along, *interval],
        "samples": samples,
        "roots": roots,
    }

    def complete(given: Named) -> Arguments:
        given = {name: x for name, x in given.items() if name not in LEVEL_OPTIONS}
        if along in given:
            raise ValueError(f"{along} is given both as the range to search and as a value")
        level = given.pop("level")
        parameters, options = base.complete(given | {along: interval.low})
        if isinstance(options.get("watch"), list):
            raise ValueError("a level set is that of one output, so watch only one")
        del parameters[along]
        return parameters | {"level": level}, options | settings | {"of": base.name}

    def outputs(given: Named) -> tuple[str, ...]:
        base.studied(quantity, {**given, along: interval.low})
        return (along,)

    def axes_of(given: Named, name: str) -> Axes:
        inner = base.axes_of({**given, along: interval.low}, quantity)
        return {} if name == "status" else inner | {"root": np.arange(roots)}

    def pose(parameters: Named, options: Named) -> _Search:
        require([Range("level", parameters["level"])])
        ends = [slopes.pose({**parameters, along: np.array([x])}, options) for x in interval[:2]]
        return _Search(slopes, parameters, options, ends[0])

    def identity(given: Named) -> str:
        assert base.identity is not None
        return base.identity({**given, along: np.array(interval[:2])})

    return replace(
        base,
        name="level",
        parameters=(*(x for x in base.parameters if x != along), "level"),
        complete=complete,
        outputs=outputs,
        axes_of=axes_of,
        pose=pose,
        solve=partial(_solve, interval),
        unpack=dict,
        chunk=max(base.chunk // samples, 1),
        meanings={**base.meanings, **_MEANINGS},
        identity=identity if base.is_own else None,
    )


class _Search(NamedTuple):
    """The search of some members, in the place of an `Ensemble`."""

    slopes: Calculation
    parameters: Named
    options: Named
    example: Any  # the ensemble at one end of the interval
    backend: str = "auto"

    def on(self, backend: str) -> "_Search":
        return self._replace(example=self.example.on(backend), backend=backend)

    def chosen_backend(self, size: int) -> str:
        return self.example.chosen_backend(size * self.options["samples"])


class _Points(NamedTuple):
    """Points on curves. A curve is one entry of one member's output, less the level.

    Attributes:
        curve: the number of the curve.
        place: the share of the interval, plus one, so that a relative tolerance is absolute.
        value, slope: the curve there, and its derivative with respect to the place.
    """

    curve: np.ndarray
    place: np.ndarray
    value: np.ndarray
    slope: np.ndarray

    def take(self, chosen: Any) -> "_Points":
        return _Points(*(x[chosen] for x in self))


Cells = tuple[_Points, _Points]  # their lower and their upper ends
Measure = Callable[[np.ndarray, np.ndarray], _Points]  # from curves and places


def _joined(*trees: Any) -> Any:
    return jax.tree.map(lambda *x: np.concatenate(x), *trees)


def _solve(interval: Interval, search: _Search) -> Named:
    """Find the roots of each member, in ascending order, and its status."""
    options = search.options
    along, quantity, samples = options["along"][0], options["quantity"], options["samples"]
    size = max(map(np.size, search.parameters.values()))
    columns = {name: np.broadcast_to(x, size) for name, x in search.parameters.items()}

    def evaluate(members: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, ...]:
        given = {name: x[members] for name, x in columns.items()} | {along: interval.at(places - 1)}
        results = search.slopes.compute(given, options, search.backend)
        values, slopes = (
            np.asarray(results[x], float) for x in (quantity, f"d_{quantity}_d_{along}")
        )
        # The members are on the last axis of a transpose, whatever other axes there are.
        values, slopes = (values.T - given["level"]).T, (slopes.T * interval.slope(places - 1)).T
        return values, slopes, np.asarray(results["status"])

    places = np.linspace(1, 2, samples)
    values, slopes, statuses = evaluate(np.repeat(np.arange(size), samples), np.tile(places, size))
    entry_shape, entries = values.shape[1:], values[0].size
    values, slopes = (
        x.reshape(size, samples, entries).swapaxes(1, 2).reshape(-1, samples)
        for x in (values, slopes)
    )

    def measure(curves: np.ndarray, places: np.ndarray) -> _Points:
        members, entry = np.divmod(curves, entries)
        found = evaluate(members, places)[:2]
        return _Points(
            curves, places, *(x.reshape(len(x), -1)[np.arange(len(x)), entry] for x in found)
        )

    grid = _Points(*np.broadcast_arrays(np.arange(len(values))[:, None], places, values, slopes))
    with np.errstate(all="ignore"):
        roots, is_flat = _roots(measure, grid, np.repeat(abs(columns["level"]), entries))
    table, counts = _as_table(roots, len(values), options["roots"])

    def of_any(flags: Values) -> Values:
        return flags.reshape(size, -1).any(1)

    conditions = {
        "undefined": (~of_any(np.isfinite(values)), statuses.reshape(size, -1).max(1)),
        "flat": (of_any(is_flat), Status.ARBITRARY),
        "many": (of_any(counts > options["roots"]), Status.OUT_OF_RANGE),
        "none": (~of_any(counts > 0), Status.NO_EVENT),
    }
    status = np.select(*map(list, zip(*conditions.values(), strict=True)))
    # A root is no surer than the samples beside it.
    beside = np.clip(np.round((roots.place - 1) * (samples - 1)).astype(int), 0, samples - 1)
    members = roots.curve // entries
    doubtful = members[statuses.reshape(size, -1)[members, beside] == Status.UNCERTAIN]
    status[doubtful[status[doubtful] == Status.SUCCESS]] = Status.UNCERTAIN
    found = interval.at(table - 1).reshape(size, *entry_shape, -1).astype(float_type())
    return {along: found, "status": status.astype(np.int8)}


def _roots(measure: Measure, grid: _Points, levels: np.ndarray) -> tuple[_Points, Values]:
    """Find the roots of curves that are sampled along the rows of a grid, and flag flat ones."""
    # A curve that stays within rounding of its level has no separate roots there.
    is_level = abs(grid.value) <= 16 * epsilon() * np.where(levels == 0, 0.0, levels)[:, None]
    is_flat = is_level[:, :-1] & is_level[:, 1:]
    on_flat = np.pad(is_flat, ((0, 0), (1, 0))) | np.pad(is_flat, ((0, 0), (0, 1)))
    grid = grid._replace(value=np.where(is_level, 0.0, grid.value))
    is_open = ~(on_flat[:, :-1] | on_flat[:, 1:])
    cells = grid.take(np.s_[:, :-1]).take(is_open), grid.take(np.s_[:, 1:]).take(is_open)
    brackets, hits = _isolate(measure, cells, grid.value.size)
    refined = _refine(measure, brackets, levels)
    return _joined(grid.take(is_level & ~on_flat), hits, refined), is_flat.any(1)


def _is_unclear(low: _Points, high: _Points) -> np.ndarray:
    """Return whether a cell may hold other roots than its ends' signs suggest."""
    rise, width = high.value - low.value, high.place - low.place
    has_edge = np.isfinite(low.value) != np.isfinite(high.value)
    are_against = [np.sign(rise) * x.slope < 0 for x in (low, high)]
    reach = 2 * width * np.maximum(abs(low.slope), abs(high.slope))
    is_within_reach = np.minimum(abs(low.value), abs(high.value)) <= reach
    turns = (np.sign(low.slope) * high.slope < 0) & is_within_reach
    has_pole = are_against[0] & are_against[1]
    return has_edge | turns | has_pole


def _isolate(measure: Measure, cells: Cells, most: int) -> tuple[Cells, _Points]:
    """Halve the unclear cells. Return those in which the sign changes, and any exact roots met."""
    (low, high), brackets, hits = cells, [], [cells[0].take(slice(0))]
    while True:
        is_unclear = _is_unclear(low, high) & (high.place - low.place > epsilon() ** 0.75)
        # Only noise makes the unclear cells multiply.
        is_unclear &= is_unclear.sum() <= most
        changes = ~is_unclear & (np.sign(low.value) * np.sign(high.value) < 0)
        brackets.append((low.take(changes), high.take(changes)))
        if not is_unclear.any():
            return _joined(*brackets), _joined(*hits)
        low, high = low.take(is_unclear), high.take(is_unclear)
        middle = measure(low.curve, (low.place + high.place) / 2)
        hits.append(middle.take((middle.value == 0) & (low.value != 0) & (high.value != 0)))
        low, high = _joined(low, middle), _joined(middle, high)


def _refine(measure: Measure, brackets: Cells, levels: np.ndarray) -> _Points:
    """Find where the sign changes in each cell, and leave out the poles and the jumps."""
    low, high = brackets
    side, last = np.sign(high.value), _Points(*map(np.copy, low))
    now = Iteration.within(low.place, high.place, (low.place + high.place) / 2)
    moving = np.arange(len(side))
    for _ in range(_MOST_STEPS):
        if not moving.size:
            break
        points = measure(low.curve[moving], now.x)
        now = now.improved(side[moving] * points.value, side[moving] * points.slope, 2 * epsilon())
        last.place[moving], last.value[moving] = now.x, points.value
        moving, now = (
            moving[now.is_moving],
            Iteration(*(np.broadcast_to(x, moving.shape)[now.is_moving] for x in now)),
        )
    # At a root the curve falls to its rounding. At a jump it stays, and at a pole it grows.
    ends = np.maximum(abs(low.value), abs(high.value))
    allowed = epsilon() ** (1 / 3) * ends + epsilon() ** (2 / 3) * levels[low.curve]
    return last.take(np.isfinite(last.value) & (abs(last.value) <= allowed))


def _as_table(roots: _Points, curves: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the places of each curve's roots as a row padded with NaN, and their counts."""
    roots = roots.take(np.lexsort((roots.place, roots.curve)))
    counts = np.bincount(roots.curve, minlength=curves)
    rank = np.arange(len(roots.curve)) - (np.cumsum(counts) - counts)[roots.curve]
    table = np.full((curves, width), np.nan)
    table[roots.curve[rank < width], rank[rank < width]] = roots.place[rank < width]
    return table, counts
