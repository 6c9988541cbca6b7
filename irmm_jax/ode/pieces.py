"""The smooth pieces of a function of time, and the resolution of the time itself."""

from typing import NamedTuple

from ..core.arithmetic import Real, epsilon, minimum

# In place of the number of the switch that ends a piece.
BEFORE_START = -2.0  # the piece is a placeholder, and every switch must find its first cell
NO_SWITCH = -1.0  # the search has only paused, or has reached the end of the run


class Piece(NamedTuple):
    """An interval in which a signal is smooth. No field has derivatives.

    Attributes:
        cells: the cell of each switch; for a staircase, the number of jumps that have passed.
        end: the time at which it ends, on the signal's clock.
        switch: the number of the switch that ends it.
        next_cell: the cell into which that switch then moves.
        slope: the time derivative of its argument there.
        stride: the length of the interval that the search for the next switch tries first.
    """

    cells: tuple[Real, ...]
    end: Real = 0.0
    switch: Real = BEFORE_START
    next_cell: Real = 0.0
    slope: Real = 0.0
    stride: Real = 0.0


def resolution(time: Real, span: Real) -> Real:
    """Return the length below which an interval near this time is lost in rounding.

    Next to the time zero floats are far denser than any use for them, so the length has a floor
    in proportion to the `span` of time that is being considered.
    """
    # A switch's time has a few roundings. In float64 a wide margin for them costs no accuracy.
    roundings = 64 if epsilon() < 1e-10 else 4
    # The limit keeps a very late horizon from hiding what happens at ordinary times.
    return roundings * epsilon() * abs(time) + minimum(epsilon() ** 2 * span, epsilon())
