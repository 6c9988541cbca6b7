"""The rates of a drive as the stepped engine reads them, one smooth segment at a time."""

import math
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import numpy as np

from ...backends.recording.duals import detached
from ...backends.recording.foreign import foreign
from ...backends.recording.loops import fold, repeat, when
from ...core.arithmetic import (
    Flag,
    Real,
    clip,
    floor,
    maximum,
    minimum,
    size,
    stop_gradient,
    where,
    with_value,
)
from ...core.polynomial import total
from ...model.driving.controls import Closed, Control, Drive
from ...model.driving.structure import Degree
from .pieces import SAMPLES, Piece, end_with_derivatives, next_piece, piece_before_start, resolution

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)
_WIDEST_GAP, _FEWEST_PANELS = 0.27, 3  # the gap between two nodes is a fraction of a panel


class Segment(NamedTuple):
    """An interval of a run in which no rate switches. Its ends may have derivatives."""

    start: Real
    end: Real
    pieces: dict[str, Piece]  # of the rates that ever switch
    due: dict[str, Flag]  # whether each of those switches at the end; at most one does
    lines: dict[str, tuple[Real, Real]]  # the first value and the change of each affine rate

    @property
    def span(self) -> Real:
        """The length of the segment."""
        return self.end - self.start

    @property
    def ends_at_switch(self) -> Flag:
        """Whether a rate switches at the end."""
        return reduce(lambda x, y: x | y, self.due.values(), np.False_)


class Forcing(NamedTuple):
    """One member's drive, over a run that lasts until `horizon`."""

    drive: Drive | None
    closed: Closed
    horizon: Real

    @property
    def _controls(self) -> dict[str, Control]:
        return self.drive.controls if self.drive else {}

    def before_start(self) -> Segment:
        """Return an empty segment, at whose end every rate looks for its first piece."""
        pieces = {name: piece_before_start(x) for name, x in self._controls.items()}
        switching = {name: piece for name, piece in pieces.items() if piece}
        lines = {name: (0.0, 0.0) for name, x in self._controls.items() if _is_affine(x)}
        return Segment(0.0, 0.0, switching, dict.fromkeys(switching, np.True_), lines)

    @property
    def table_entries(self) -> Real:
        """The number of entries in the tables of the functions."""
        functions = {name: x.function for name, x in self._controls.items() if x.function}
        tables = (x for name, f in functions.items() for x in self.closed[name][: len(f.tables)])
        return total(map(size, detached(list(tables))))

    def pieces_after(self, segment: Segment) -> tuple[dict[str, Piece], Real]:
        """Return the pieces that follow a segment, and the work of finding them, in steps."""
        pieces, work = dict(segment.pieces), 0.0
        for name, control in self._controls.items():
            if name in pieces:
                follow = partial(next_piece, control, self.closed[name])
                pieces[name], more = when(
                    segment.due[name],
                    lambda carry, follow=follow: follow(carry[0], carry[1], self.horizon),
                    (pieces[name], detached(segment.end)),
                )
                work += where(segment.due[name], more, 0.0)
        return pieces, work

    def next_switch(self, pieces: dict[str, Piece]) -> tuple[Real, dict[str, Flag]]:
        """Return the earliest end of these pieces, with its derivatives, and which piece has it."""
        first = reduce(minimum, (x.end for x in pieces.values()), math.inf)
        time, is_open, is_first = math.inf, np.True_, {}
        for name, piece in pieces.items():
            is_first[name] = is_open & (piece.end == first)
            is_open &= ~is_first[name]
            end = end_with_derivatives(self._controls[name], self.closed[name], piece)
            time = where(is_first[name], end, time)
        return time, is_first

    def segment(
        self, start: Real, end: Real, pieces: dict[str, Piece], due: dict[str, Flag]
    ) -> Segment:
        """Return the segment between two times, within these pieces."""
        segment, lines = Segment(start, end, pieces, due, {}), {}
        for name, control in self._controls.items():
            if not _is_affine(control):
                continue
            if control.function is None:
                lines[name] = control.rate_of(pieces[name].cells[0]), 0.0
            else:
                first = self._function_at(name, segment, 0.0)
                last = self._function_at(name, segment, 1.0) if control.function.degree else first
                lines[name] = first, last - first
        return segment._replace(lines=lines)

    def rates(self, segment: Segment, fraction: Real) -> dict[str, Real]:
        """Return each rate at a fraction of a segment; NaN where one is not allowed."""
        rates = {}
        for name, control in self._controls.items():
            if control.function is None:
                rates[name] = (
                    segment.lines[name][0] if name in segment.lines else control.final_rate
                )
            elif name in segment.lines:
                # A line is free of the rounding in the time, which would be noise to tiny steps.
                first, change = segment.lines[name]
                rate = first + fraction * change if control.function.degree else first
                rates[name] = control.allowed(name, rate)
            else:
                rates[name] = control.allowed(name, self._function_at(name, segment, fraction))
        return rates

    def _function_at(self, name: str, segment: Segment, fraction: Real) -> Real:
        """Read a function just inside a segment, where rounding cannot carry it past a switch."""
        control, function = self._controls[name], self._controls[name].function
        assert function is not None
        start, end = (control.own_time(x) for x in _values((segment.start, segment.end)))
        low, high = (minimum(resolution(x), (end - start) / 2) for x in (start, end))
        time = control.own_time(segment.start + fraction * segment.span)
        time = with_value(time, clip(_values(time), start + low, end - high))
        is_on_arrays = isinstance(time, jax.Array)
        hold = (lambda k, *_: segment.pieces[name].cells[k]) if name in segment.pieces else None
        options = {} if is_on_arrays else {"bridge": partial(_through_jax, function.obstacle)}
        rate = function(time, control.numbers, self.closed[name], hold, **options)
        # An empty segment may lie where the function has no value, and adds no heat anyway.
        return where((end - start <= 4 * resolution(end)) & ~(abs(rate) < math.inf), 0.0, rate)

    @property
    def sampled(self) -> list[str]:
        """The rates that could hide a narrow bump between the stages of a step."""
        return [name for name, x in self._controls.items() if x.function and not _is_affine(x)]

    def integrals(self, segment: Segment, first: Real, width: Real) -> dict[str, list[Real]]:
        """Integrate the `sampled` rates over a step, which covers these fractions of a segment.

        Returns:
            For each rate, a coarse quadrature like the step's own, and one over many panels.
        """
        length = detached(width * segment.span / self.horizon)
        panels = maximum(-floor(-length * SAMPLES * _WIDEST_GAP), float(_FEWEST_PANELS))

        def add_panel(carry: tuple) -> tuple:
            k, coarse, fine = carry
            offset, part = where(k < 0, 0.0, k / panels), where(k < 0, 1.0, 1 / panels)

            def add_node(n: Real, sums: dict[str, Real]) -> dict[str, Real]:
                node, weight = (_entry(x, n) for x in ((_NODES + 1) / 2, _WEIGHTS / 2))
                fraction = first + width * offset + width * part * node
                return {x: sums[x] + weight * self._function_at(x, segment, fraction) for x in sums}

            means = fold(len(_NODES), add_node, zeros)
            coarse = {x: where(k < 0, means[x], coarse[x]) for x in means}
            return k + 1, coarse, {x: where(k < 0, 0.0, fine[x] + means[x]) for x in means}

        zeros = dict.fromkeys(self.sampled, 0.0)
        _, coarse, fine = repeat(lambda x: x[0] < panels, add_panel, (-1.0, zeros, zeros))
        duration = width * segment.span
        return {x: [duration * coarse[x], duration * fine[x] / panels] for x in zeros}


def _is_affine(control: Control) -> bool:
    """Return whether a rate varies in time, but only as a line within each piece."""
    return control.function.degree < Degree.GENERAL if control.function else control.has_jumps


def _values(tree: Any) -> Any:
    return jax.tree.map(stop_gradient, tree)


def _entry(constants: np.ndarray, n: Real) -> Real:
    return reduce(
        lambda x, k: where(n == k, constants[k], x), range(1, len(constants)), constants[0]
    )


def _through_jax(obstacle: str, function: Any, *operands: Any) -> Real:
    reason = (
        f"only JAX can run the operation `{obstacle}` in a function of time; jumps and kinks in "
        "that part of the function cannot be located, so write them with scalars or a Schedule"
    )
    return foreign(function, reason, *operands)
