"""Frames from a table with a row for each grain: of velocities, or of a tracker's positions."""

import logging
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np

from ..tables.table import Reading, Table, read_table
from .frames import COLUMNS, POSITION, VELOCITY, Frames, Stamp

CLOCKS = ("time", "timestep", "step", "frame")
TRACKS = ("particle", *POSITION, "angle")
_BIAS = (
    "Velocities are differences between frames. A collision between two frames shortens that "
    "difference, so T_t is too low by up to about a third of the collisions of a grain in a frame."
)

_log = logging.getLogger("irmm_jax")


def read_grains(path: Path, reading: Reading, scale: float | None, timed: bool) -> Iterator[Frames]:
    """The frames of a table. `timed` says that a time between frames was given."""
    table = read_table(path, (*COLUMNS, *CLOCKS, *TRACKS), reading, TRACKS, harmless=None)
    is_tracks = not table.numbers.keys() & set(VELOCITY) and "particle" in table.numbers
    if is_tracks:  # a tracker's mass is a brightness, and its radius that of a blob
        table = table.without("mass", "radius", "diameter")
    elif scale is not None:
        raise ValueError(f"--scale is for the positions of tracks, and {path} has no tracks")
    _log.info(table.account())
    return _of_tracks(table, scale or 1.0, timed) if is_tracks else _of_velocities(table)


def _of_velocities(table: Table) -> Iterator[Frames]:
    clock = next((name for name in CLOCKS if name in table.numbers), None)
    times = table.numbers[clock] if clock else np.zeros(len(table))
    whole = {name: x for name, x in table.numbers.items() if np.isfinite(x).all()}
    for rows in _rows_by(times):
        when = float(times[rows[0]])
        step, time = (None, when) if clock == "time" else (when if clock else None, None)
        stamp = Stamp(table.where(rows[0]), step, time)
        yield Frames([stamp], {name: x[None, rows] for name, x in whole.items()})


def _rows_by(values: np.ndarray) -> list[np.ndarray]:
    """The rows that share each value, in ascending order."""
    order = np.argsort(values, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(values[order])) + 1)


def _of_tracks(table: Table, scale: float, timed: bool) -> Iterator[Frames]:
    """A frame halfway between each two, of the grains that are seen in both."""
    numbers = table.numbers
    clock = next((name for name in CLOCKS[:: -1 if timed else 1] if name in numbers), None)
    if clock is None or not numbers.keys() >= {"x", "y"}:
        raise ValueError(f"{table.path}: tracks need the columns particle, frame, x and y")
    axes = [name for name in POSITION if name in numbers]
    seen = np.all([np.isfinite(numbers[name]) for name in ("particle", *axes)], axis=0)
    frames = [own for rows in _rows_by(numbers[clock]) if (own := rows[seen[rows]]).size]
    times = [float(numbers[clock][rows[0]]) for rows in frames]
    if len(frames) < 2:
        raise ValueError(f"{table.path}: tracks need two frames or more")
    _log.info(_BIAS)
    usual = np.median(np.diff(times))
    for (before, after), (then, now) in zip(pairwise(frames), pairwise(times), strict=True):
        old, new = _distinct(table, before), _distinct(table, after)
        _, first, second = np.intersect1d(old, new, assume_unique=True, return_indices=True)
        moves = _moves(table, before[first], after[second], axes, scale)
        if now - then < 1.5 * usual and moves["vx"].size > 1:
            step, time = (None, (then + now) / 2) if clock == "time" else ((then + now) / 2, None)
            columns = {name: x[None] / (now - then) for name, x in moves.items()}
            yield Frames(
                [Stamp(table.where(after[0]), step, time, per_step=clock != "time")], columns
            )


def _distinct(table: Table, rows: np.ndarray) -> np.ndarray:
    """The grains of one frame."""
    grains, counts = np.unique(own := table.numbers["particle"][rows], return_counts=True)
    if counts.max() > 1:
        twice = grains[counts.argmax()]
        raise ValueError(
            f"{table.where(rows[own == twice][1])}: grain {twice:g} is twice in a frame"
        )
    return own


def _moves(
    table: Table, first: np.ndarray, second: np.ndarray, axes: list[str], scale: float
) -> dict[str, np.ndarray]:
    """How far each grain moved and turned between these rows. It turned the shorter way."""
    moves = {f"v{x}": scale * (table.numbers[x][second] - table.numbers[x][first]) for x in axes}
    if "angle" not in table.numbers:
        return moves
    turn = table.numbers["angle"][second] - table.numbers["angle"][first]
    turn = np.radians(turn) if table.units["angle"].lower() in ("°", "deg", "degrees") else turn
    moves["omegaz"] = (turn + np.pi) % (2 * np.pi) - np.pi
    return {name: x[np.isfinite(turn)] for name, x in moves.items()}
