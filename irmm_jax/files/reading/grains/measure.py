"""`measure`: the outputs of each frame of a simulation's dump, or of a video's tracks."""

import logging
import math
import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from itertools import pairwise
from pathlib import Path
from typing import Any

import jax
import numpy as np
import xarray

from ....analysis.particles.snapshots import outputs_of
from ....backends.host.progress import stage
from ....core.checks import Range, as_real, require, require_known
from ....core.status import Status
from ....model.grains.gas import Gas
from ....model.grains.kinds import CONSEQUENCE, Mixture
from ....model.labels import attributes
from ....model.names import PRESSURES
from ..tables.table import Reading
from .dumps import first_step, read_dump
from .frames import COLUMNS, LABELS, Frames, Stamp
from .kinds import FEWEST_GRAINS, without_walls
from .motion import Given, Measured, measured
from .pieces import joined
from .tables import CLOCKS, TRACKS, read_grains

_WITHOUT_SPINS = ("temp_trans", "a20", *PRESSURES)

_log = logging.getLogger("irmm_jax")


def measure(
    files: str | os.PathLike | Iterable[str | os.PathLike],
    kappa: float = 0.4,
    *,
    diameter: float | None = None,
    mass: float | None = None,
    timestep: float | None = None,
    columns: Mapping[str, str] | None = None,
    scale: float | None = None,
    **reading: Any,
) -> xarray.Dataset:
    """Measure the outputs of each frame of a simulation's dump, or of a video's tracks.

    Grains that move in a plane are taken as disks. Without spins, only the outputs of the
    velocities are given. A linear flow is subtracted where there are positions, and `shear_rate` is
    its du_x/dy. Tracks are corrected for noise, mislinks and collisions between frames. Frozen
    walls are left out. A mixture or clumps get a warning, which `fit` repeats.

    Args:
        files: Text from `dump custom` in LAMMPS or LIGGGHTS, plain or gzipped; or tables with a row
            for each grain, under `vx vy vz omegax omegay omegaz`; or tracks, as trackpy and
            TrackMate save them, under `particle frame x y` and perhaps `angle`.
        kappa: Reduced moment of inertia 4I/(mσ²).
        diameter: For files without a column `radius` or `diameter`.
        mass: For files without a column `mass`; 1 by default.
        timestep: The duration of one step or frame, for files that give no times; 1 by default.
        columns: The headings of any columns that have other names, as `{"vx": "c_v[1]"}`.
        scale: For tracks, the length of a unit of their positions, such as a pixel; 1 by default.
        reading: `encoding`, and for tables `decimal` and `sheet`.

    Returns:
        An `xarray.Dataset` with the eight outputs and the pressures along `time`, in the file's
        units, and their standard errors, such as `theta_stderr`. `fit` and `plot` take it.

    Raises:
        ValueError: If a file cannot be read, lacks a column, or holds widely different sizes.

    Examples:
        >>> grains = np.random.default_rng(0).normal(size=(4096, 6))
        >>> np.savetxt("grains.txt", grains, header="vx vy vz omegax omegay omegaz")
        >>> result = irmm.measure("grains.txt", diameter=2)
        >>> print(f"{result.theta[0]:.2f} ± {result.theta_stderr[0]:.2f}")
        0.40 ± 0.01
    """
    paths = [Path(x) for x in ([files] if isinstance(files, str | os.PathLike) else files)]
    given = {"diameter": diameter, "mass": mass, "timestep": timestep, "scale": scale}
    require(Range(k, as_real(k, x), 0, open_below=True) for k, x in given.items() if x is not None)
    if any(np.ndim(x) for x in (kappa, *given.values()) if x is not None):
        raise ValueError("kappa, diameter, mass, timestep and scale must each be one value")
    grains = Given(float(Gas(1, 1, kappa).kappa), diameter, mass, timestep)
    require_known(
        columns or {}, (*COLUMNS, *CLOCKS, *TRACKS, *LABELS), "a column that measure reads"
    )

    snapshots: list[Measured] = []
    skipped: list[Stamp] = []
    with stage("reading") as progress:
        for batch in _frames(paths, Reading(columns=columns or {}, **reading), scale, grains):
            for frames, walls in without_walls(batch):
                if frames.grains < FEWEST_GRAINS:
                    skipped += frames.stamps
                else:
                    snapshots += measured(frames, grains, walls)
            progress.name = f"{len(snapshots):,} frames read"
    if skipped:
        cause = f"{skipped[0].where}: one grain has no temperature"
        if not snapshots:
            raise ValueError(cause)
        _log.warning(f"{cause}. Such frames are left out, {len(skipped):,} in all.")
    if not snapshots:
        raise ValueError(f"there is no whole frame with grains in {', '.join(map(str, paths))}")
    _require_alike(snapshots)
    in_steps = timestep is None and any(x.stamp.time is None for x in snapshots)
    if in_steps and len(snapshots) > 1:
        _log.info("The times are the numbers of the steps; --timestep gives them a unit.")
    return _dataset(_in_order(snapshots, timestep or 1), grains.kappa, in_steps)


def _frames(
    paths: list[Path], reading: Reading, scale: float | None, given: Given
) -> Iterator[Frames]:
    """Yield the frames of all files. Dumps that begin at one step may be pieces of one dump."""
    dumps = defaultdict(list)
    for path in paths:
        if (step := first_step(path, reading.encoding)) is None:
            yield from read_grains(path, reading, scale, given)
        elif scale is not None:
            raise ValueError(f"--scale is for the positions of tracks, and {path} is a dump")
        else:
            dumps[step].append(path)
    for group in dumps.values():
        streams = [read_dump(path, reading, is_piece=len(group) > 1) for path in group]
        yield from joined(streams) if len(group) > 1 else streams[0]


def _require_alike(snapshots: list[Measured]) -> None:
    """Raise `ValueError` for frames of different kinds, or a flow that cannot be subtracted."""
    first = snapshots[0]
    for frame in snapshots[1:]:
        if (frame.dimensions, frame.has_spins) != (first.dimensions, first.has_spins):
            raise ValueError(
                f"{frame.stamp.where}: the frame differs from the first in its dimensions or in "
                "whether it has spins; measure one run at a time"
            )
        boxes = first.stamp.box, frame.stamp.box
        if boxes[0] and boxes[1] and (lacking := boxes[0].axes_of_flow(boxes[1]) - frame.axes):
            raise ValueError(
                f"{frame.stamp.where}: the box deforms, and its flow would count as heat; dump the "
                f"positions too, at least {' '.join(sorted(lacking))}, so that it can be taken out"
            )


def _in_order(snapshots: list[Measured], timestep: float) -> dict[float, Measured]:
    """Sort the frames by time, dropping the duplicate that a restarted run writes."""

    def time_of(frame: Measured) -> float:
        return (frame.stamp.step or 0) * timestep if frame.stamp.time is None else frame.stamp.time

    snapshots = sorted(snapshots, key=time_of)
    for one, other in pairwise(snapshots):
        energies = one.snapshot.means["v2"], other.snapshot.means["v2"]
        if time_of(one) == time_of(other) and not np.isclose(*energies, 1e-4, 0):
            raise ValueError(
                f"{one.stamp.where} and {other.stamp.where} are different frames of the same time, "
                f"{time_of(one):g}; measure one run at a time. Tables need a column step or time, "
                "and the pieces of a dump the column id, or dump_modify nfile 1"
            )
    return {time_of(frame): frame for frame in snapshots}


def _dataset(frames: dict[float, Measured], kappa: float, in_steps: bool) -> xarray.Dataset:
    first = next(iter(frames.values()))
    with jax.enable_x64(True):
        values, errors = outputs_of([x.snapshot for x in frames.values()], first.dimensions)
    if first.dimensions == 2:
        _log.info("The grains move in a plane, so they are taken as disks.")
    if not first.has_spins:
        _log.info(
            "There are no spins (omegax omegay omegaz, or a track's angle), so T_r, theta and "
            "their cumulants are left out."
        )
        values = {name: values[name] for name in _WITHOUT_SPINS}
    values |= {f"{name}_stderr": errors[name] for name in values}

    def meaning(name: str) -> dict[str, Any]:
        """Return a variable's attributes, without units for those in the file's unknown units."""
        labels = attributes(name, "physical")
        return {"long_name": labels["long_name"]} if name.startswith(("time", "temp")) else labels

    data: dict[str, Any] = {name: ("time", x, meaning(name)) for name, x in values.items()}
    if any(x.shear_rate is not None for x in frames.values()):
        rates = np.array([x.shear_rate or 0.0 for x in frames.values()])
        data["shear_rate"] = "time", rates, {"long_name": "du_x/dy of the flow that was taken out"}
        _log.info(
            f"A linear flow was taken out; its mean shear rate du_x/dy is {rates.mean():.4g}."
        )
    data["status"] = (), np.int8(Status.SUCCESS), meaning("status")
    coords = {
        "kappa": ((), kappa, meaning("kappa")),
        "time": ("time", list(frames), meaning("time")),
    }
    attrs = {"Conventions": "CF-1.11", "calculation": "measure"}
    setting = _setting(list(frames.values()), in_steps) | _other_kinds(list(frames.values()))
    return xarray.Dataset(data, coords | setting, attrs)


def _other_kinds(frames: list[Measured]) -> dict[str, int]:
    """Warn of any walls, mixtures and clumps, and return what a fit must know of them."""
    most = max(frames, key=lambda frame: frame.walls)
    if most.walls:
        _log.warning(
            f"{most.stamp.where}: {most.walls:,} grains are at rest, or move as one. They are "
            "taken as a frozen wall, and left out."
        )
    seen = Mixture(0)
    for frame in frames:
        for sign, clause in frame.signs:
            if sign not in seen:
                _log.warning(f"{frame.stamp.where}: {clause}. {CONSEQUENCE}")
            seen |= sign
    return {"mixture": int(seen)} if seen else {}


def _setting(frames: list[Measured], in_steps: bool) -> dict[str, float]:
    """Return the properties of the gas that a fit needs. The density requires real times."""
    first = frames[0]
    setting: dict[str, float] = {"physical_clock": 1} | (
        {"dimensions": 2} if first.dimensions == 2 else {}
    )
    sides = [x.stamp.box.sides[: first.dimensions] for x in frames if x.stamp.box]
    setting |= {"mass": first.mass} if first.diameter or first.mass != 1 else {}
    setting |= {"diameter": first.diameter} if first.diameter else {}
    if first.diameter is None or len(sides) < len(frames) or min(sides[0]) <= 0:
        return setting
    densities = np.array(
        [x.grains / math.prod(side_lengths) for x, side_lengths in zip(frames, sides, strict=True)]
    )
    if not in_steps and np.ptp(densities) < 0.01 * densities[0]:
        setting["density"] = float(densities.mean())
    return setting | {"box": max(sides[0])}
