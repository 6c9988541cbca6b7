"""Evaluation of the drive's rates in the stepped engine, one smooth segment at a time."""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import NamedTuple

import jax
import numpy as np

from ...backends.tracing.duals import detached
from ...backends.tracing.foreign import foreign
from ...backends.tracing.loops import fold, repeat, when
from ...core.arithmetic import (
    Flag,
    Real,
    clip,
    floor,
    is_finite,
    minimum,
    or_nan,
    size,
    stop_gradient,
    where,
    with_value,
)
from ...core.checks import Values
from ...core.polynomial import total
from ...model.driving.controls import Control, Drive, SharedArrays
from ...model.driving.structure import Degree
from .pieces import SAMPLES, Piece, end_with_derivatives, next_piece, piece_before_start, resolution

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)
# The widest gap between those nodes, and between them and Dopri8's, as a fraction of a panel.
_GAP, _GAP_WITH_STAGES = 0.27, 0.16
_SHORT_FUNCTION = 12  # steps, up to which a copy for each node compiles quickly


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
    closed: SharedArrays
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
                    partial(_followed, follow, self.horizon),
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
        """Evaluate a function just inside a segment, so that rounding cannot cross a switch."""
        control = self._controls[name]
        start, end = (stop_gradient(control.local_time(x)) for x in (segment.start, segment.end))
        low, high = (minimum(resolution(x), (end - start) / 2) for x in (start, end))
        time = control.local_time(segment.start + fraction * segment.span)
        rate = self._read(name, segment, with_value(time, clip(time, start + low, end - high)))
        # An empty segment may lie where the function has no value, and adds no heat anyway.
        return where((end - start <= 4 * resolution(end)) & ~is_finite(rate), 0.0, rate)

    def _read(self, name: str, segment: Segment, time: Real) -> Real:
        """Evaluate a function at its local time, with its switches held."""
        control, function = self._controls[name], self._controls[name].function
        assert function is not None
        hold = (lambda k, *_: segment.pieces[name].cells[k]) if name in segment.pieces else None
        if isinstance(time, jax.Array):
            return function(time, control.numbers, self.closed[name], hold)
        bridge = partial(_through_jax, function.obstacle)
        return function(time, control.numbers, self.closed[name], hold, bridge)

    @property
    def sampled(self) -> list[str]:
        """The names of the rates that could have a narrow peak between the stages of a step."""
        return [name for name, x in self._controls.items() if x.function and not _is_affine(x)]

    def integral(self, name: str, segment: Segment, first: Real, width: Real) -> Real:
        """Integrate one of the `sampled` rates over a step, with independent quadrature nodes.

        The step covers these fractions of the segment. The result is NaN if the step is so short
        that a node could be rounded out of the segment.
        """
        control, duration = self._controls[name], width * segment.span
        assert control.function is not None
        is_short = (
            len(control.function.traced.steps) <= _SHORT_FUNCTION and not control.function.opaque
        )
        start = control.local_time(segment.start + first * segment.span)
        samples = detached(duration / self.horizon) * SAMPLES
        panels = where(samples * _GAP_WITH_STAGES > 1, -floor(-samples * _GAP), 1.0)
        if control.function.opaque and control.function.hidden_order != 1:
            panels = 1.0  # a network costs more than the equations do
        is_tiny = detached(duration <= 1e3 * resolution(start + duration))
        length = duration / panels

        def add_panel(carry: tuple[Real, Real]) -> tuple[Real, Real]:
            def add_node(n: Real, mean: Real) -> Real:
                node, weight = (_entry(x, n) for x in ((_NODES + 1) / 2, _WEIGHTS / 2))
                return mean + weight * self._read(name, segment, start + length * (carry[0] + node))

            if is_short:
                return carry[0] + 1, reduce(
                    lambda x, n: add_node(n, x), range(len(_NODES)), carry[1]
                )
            return carry[0] + 1, fold(len(_NODES), add_node, carry[1])

        means = repeat(lambda x: (x[0] < panels) & ~is_tiny, add_panel, (0.0, 0.0))[1]
        return or_nan(~is_tiny, length * means)


def _is_affine(control: Control) -> bool:
    """Return whether a rate varies in time, but is affine within each piece."""
    return control.function.degree < Degree.GENERAL if control.function else control.has_jumps


def _entry(constants: np.ndarray, n: Real) -> Real:
    """Select an entry of a constant array by a traced index."""
    return reduce(
        lambda x, k: where(n == k, constants[k], x), range(1, len(constants)), constants[0]
    )


def _followed(
    follow: Callable[..., tuple[Piece, Real]], horizon: Real, carry: tuple[Piece, Real]
) -> tuple[Piece, Real]:
    return follow(*carry, horizon)


def _through_jax(
    obstacle: str | None, function: Callable[..., Sequence[jax.Array]], *operands: Values
) -> Real:
    """Call the opaque part of a function of time from a kernel."""
    reason = (
        f"only JAX can run the operation `{obstacle}` in a function of time; jumps and kinks in "
        "that part of the function cannot be located, so write them with scalars or a Schedule"
    )
    return foreign(function, reason, *operands)
