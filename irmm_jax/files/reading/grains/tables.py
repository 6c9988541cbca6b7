"""Frames from a table with a row for each grain: of velocities, or of a tracker's positions."""

import logging
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np

from ....analysis.particles.tracks import Steps, angle_convention, corrected
from ..spelling import canonical
from ..tables.table import Reading, Table, read_table
from .frames import COLUMNS, POSITION, VELOCITY, Frames, Stamp
from .motion import Given

CLOCKS = ("time", "timestep", "step", "frame")
TRACKS = ("particle", *POSITION, "angle")

_log = logging.getLogger("irmm_jax")


def read_grains(
    path: Path, reading: Reading, scale: float | None, given: Given
) -> Iterator[Frames]:
    """Read the frames of a table of velocities or of tracks."""
    table = read_table(path, (*COLUMNS, *CLOCKS, *TRACKS), reading, TRACKS, harmless=None)
    is_tracks = not table.numbers.keys() & set(VELOCITY) and "particle" in table.numbers
    if "frame" in table.extras and not np.array_equal(
        table.extras["frame"], table.numbers["frame"]
    ):
        raise ValueError(f"{path}: frame heads two columns, which differ")
    if is_tracks:  # a tracker's mass is a brightness, and its radius that of a blob
        table = table.without("mass", "radius", "diameter")
    elif scale is not None:
        raise ValueError(f"--scale is for the positions of tracks, and {path} has no tracks")
    _log.info(table.account())
    return _of_tracks(table, scale or 1.0, given) if is_tracks else _of_velocities(table)


def _of_velocities(table: Table) -> Iterator[Frames]:
    clock = next((name for name in CLOCKS if name in table.numbers), None)
    times = table.numbers[clock] if clock else np.zeros(len(table))
    whole = {name: x for name, x in table.numbers.items() if np.isfinite(x).all()}
    for heading, labels in table.extras.items():
        if (name := canonical(heading)) in ("type", "mol"):
            is_numeric = labels.dtype.kind in "fiu"
            whole[name] = labels if is_numeric else 1 + np.unique_inverse(labels.astype(str))[1]
    for rows in _rows_by(times):
        when = float(times[rows[0]])
        step, time = (None, when) if clock == "time" else (when if clock else None, None)
        stamp = Stamp(table.where(rows[0]), step, time)
        yield Frames([stamp], {name: x[None, rows] for name, x in whole.items()})


def _rows_by(values: np.ndarray) -> list[np.ndarray]:
    """Group row indices by their value, in ascending order of the values."""
    order = np.argsort(values, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(values[order])) + 1)


def _of_tracks(table: Table, scale: float, given: Given) -> Iterator[Frames]:
    """Yield a frame midway between each pair of frames, with the grains that both show."""
    numbers = table.numbers
    clock = next((name for name in CLOCKS[:: -1 if given.timestep else 1] if name in numbers), None)
    if clock is None or not numbers.keys() >= {"x", "y"}:
        raise ValueError(f"{table.path}: tracks need the columns particle, frame, x and y")
    axes = [name for name in POSITION if name in numbers]
    is_usable = _usable_rows(table, clock, axes)
    frames = [kept for rows in _rows_by(numbers[clock]) if (kept := rows[is_usable[rows]]).size]
    if len(frames) < 2:
        raise ValueError(f"{table.path}: tracks need two frames or more")
    times = [float(numbers[clock][rows[0]]) for rows in frames]
    positions = scale * np.stack([numbers[x] for x in axes], 1)
    angles, period = _angles(table, frames[0])
    if angles is not None:
        frames = [rows[np.isfinite(angles[rows, 0])] for rows in frames]

    usual_interval, steps, stamps = np.median(np.diff(times)), [], []
    for (before, after), (then, now) in zip(pairwise(frames), pairwise(times), strict=True):
        ids = numbers["particle"][before], numbers["particle"][after]
        grains, first, second = np.intersect1d(*ids, assume_unique=True, return_indices=True)
        if now - then < 1.5 * usual_interval and len(grains) > 1:
            old, new = before[first], after[second]
            if not (moves := positions[new] - positions[old]).any():
                raise ValueError(f"{table.where(new[0])}: {clock} {now:g} repeats {clock} {then:g}")
            turns = None if angles is None else angles[new] - angles[old]
            steps.append(Steps(grains, moves, turns))
            count, time = (None, (then + now) / 2) if clock == "time" else ((then + now) / 2, None)
            stamps.append((Stamp(table.where(new[0]), count, time, None, time is None), now - then))
    steps = steps and corrected(steps, period, given.diameter)
    for (stamp, duration), step in zip(stamps, steps, strict=True):
        columns = dict(zip((f"v{x}" for x in axes), step.moves.T, strict=True))
        columns |= {} if step.turns is None else {"omegaz": step.turns[:, 0]}
        rates = {name: x[None] / duration for name, x in columns.items()}
        yield Frames([stamp], rates, is_tracked=True)


def _usable_rows(table: Table, clock: str, axes: list[str]) -> np.ndarray:
    """Return a mask of the rows that have a position, and whose track never splits in two."""
    grains, times = table.numbers["particle"], table.numbers[clock]
    is_complete = np.all([np.isfinite(table.numbers[x]) for x in ("particle", *axes)], axis=0)
    visits, counts = np.unique(np.c_[grains, times][is_complete], axis=0, return_counts=True)
    if len(split := np.unique(visits[counts > 1, 0])):
        cause = f"{table.path}: grain {split[0]:g} is twice in a frame"
        if len(split) > len(np.unique(visits[:, 0])) / 2:
            raise ValueError(f"{cause}, as most are; measure one video at a time")
        _log.warning(f"{cause}. Such split tracks are left out, {len(split):,} in all.")
    return is_complete & ~np.isin(grains, split)


def _angles(table: Table, first_frame: np.ndarray) -> tuple[np.ndarray | None, float | None]:
    """Return the angles in radians, of shape (rows, 1), and their period. Either may be None."""
    if (angles := table.numbers.get("angle")) is None:
        return None, None
    if np.isnan(angles).all():
        raise ValueError(f"{table.path}: the column of angles is empty; fill it or remove it")
    radians, period = angle_convention(angles, angles[first_frame], table.units["angle"])
    return radians * angles[:, None], period
