"""`measure`: the outputs of each frame of a simulation's dump or of a table of particles."""

import logging
import os
from collections.abc import Iterable, Iterator, Mapping
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray

from ...analysis.particles.snapshots import Snapshot, outputs_of
from ...backends.host.progress import stage
from ...core.checks import Range, as_real, require, require_known
from ...core.status import Status
from ...model.grains.gas import Gas
from ...model.labels import attributes
from .dumps import COLUMNS, Frames, Stamp, read_dump
from .tables.table import Reading, read_table
from .text import open_stream

_CLOCKS = ("time", "timestep", "step", "frame")

_log = logging.getLogger("irmm_jax")


class _Grains(NamedTuple):
    """What stands in for columns that a file lacks."""

    kappa: float
    diameter: float | None
    mass: float | None


def measure(
    files: str | os.PathLike | Iterable[str | os.PathLike],
    kappa: float = 0.4,
    *,
    diameter: float | None = None,
    mass: float | None = None,
    timestep: float | None = None,
    columns: Mapping[str, str] | None = None,
    **reading: Any,
) -> xarray.Dataset:
    """The eight outputs and the pressures of each frame, with standard errors, in the file's units.

    Args:
        files: text from `dump custom` in LAMMPS or LIGGGHTS, plain or gzipped, or tables with a
            row for each grain. They need `vx vy vz omegax omegay omegaz`.
        kappa: 4I/(mσ²).
        diameter, mass: for files without a column `radius` or `diameter`, or `mass` (else 1).
        timestep: the time of one step, for files that give only steps (else 1).
        columns: the headings of any columns that have other names, as `{"vx": "c_v[1]"}`.
        reading: `encoding`, and for tables `decimal` and `sheet`.

    >>> grains = np.random.default_rng(0).normal(size=(4096, 6))
    >>> np.savetxt("grains.txt", grains, header="vx vy vz omegax omegay omegaz")
    >>> found = irmm.measure("grains.txt", diameter=2)
    >>> print(f"{found.theta[0]:.2f} ± {found.theta_stderr[0]:.2f}")
    0.40 ± 0.01
    """
    paths = [Path(x) for x in ([files] if isinstance(files, str | os.PathLike) else files)]
    given = {"diameter": diameter, "mass": mass, "timestep": timestep}
    require(Range(k, as_real(k, x), 0, open_below=True) for k, x in given.items() if x is not None)
    if any(np.ndim(x) for x in (kappa, *given.values()) if x is not None):
        raise ValueError("kappa, diameter, mass and timestep must each be one value")
    grains = _Grains(float(Gas(1, 1, kappa).kappa), diameter, mass)
    require_known(columns or {}, (*COLUMNS, *_CLOCKS), "a column that measure reads")

    found: list[tuple[float, str, Snapshot]] = []
    counted = False
    for path in paths:
        with stage(f"reading {path.name}") as progress:
            for frames in _frames(path, Reading(columns=columns or {}, **reading)):
                for stamp, snapshot in zip(frames.stamps, _snapshots(frames, grains), strict=True):
                    counted |= stamp.time is None and stamp.step is not None
                    time = (stamp.step or 0) * (timestep or 1) if stamp.time is None else stamp.time
                    found.append((time, stamp.where, snapshot))
                progress.name = f"{len(found):,} frames read"
    if not found:
        raise ValueError(f"there is no whole frame with grains in {', '.join(map(str, paths))}")
    if counted and timestep is None and len(found) > 1:
        _log.info("The times are the numbers of the steps; --timestep gives them a unit.")
    return _dataset(_in_order(found), grains.kappa)


def _frames(path: Path, reading: Reading) -> Iterator[Frames]:
    with open_stream(path, reading.encoding) as file:
        if b"item:" in file.buffer.peek(4096).replace(b"\0", b"").lower():  # type: ignore[attr-defined]
            yield from read_dump(path, file, reading.columns)
            return
    table = read_table(path, (*COLUMNS, *_CLOCKS), reading, harmless=None)
    _log.info(table.account())
    clock = next((name for name in _CLOCKS if name in table.numbers), None)
    times = table.numbers[clock] if clock else np.zeros(len(table))
    order = np.argsort(times, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(times[order])) + 1):
        own, when = (
            {name: x[None, rows] for name, x in table.numbers.items()},
            float(times[rows[0]]),
        )
        clocks = (None, when) if clock == "time" else (when if clock else None, None)
        yield Frames([Stamp(table.where(rows[0]), clocks[0], clocks[1])], own)


def _snapshots(frames: Frames, grains: _Grains) -> list[Snapshot]:
    try:
        return Snapshot.each_of(*_scaled(frames.columns, frames.stamps[0].where, grains))
    except ValueError:  # one by one they may pass, or else show which is at fault
        alone = (
            _scaled({name: x[k, None] for name, x in frames.columns.items()}, stamp.where, grains)
            for k, stamp in enumerate(frames.stamps)
        )
        return [Snapshot.each_of(*x)[0] for x in alone]


def _scaled(columns: dict[str, np.ndarray], where: str, grains: _Grains) -> tuple[list, list]:
    """The components of √m v and √I ω."""
    missing = [name for name in COLUMNS[:6] if name not in columns]
    moving = (columns[x].any(1) if x in columns else np.False_ for x in COLUMNS[:5])
    vx, vy, vz, omegax, omegay = moving
    if np.any(vx & vy & ~(vz | omegax | omegay)):
        raise ValueError(
            f"{where}: the run is two-dimensional, and the model is one of spheres in three"
        )
    if missing:
        raise ValueError(
            f"{where}: there is no column {', '.join(missing)}; dump it, or name its heading "
            f"with --column {missing[0]}=HEADING"
        )
    if columns["vx"].shape[1] < 2:
        raise ValueError(f"{where}: one grain has no temperature")
    sizes = 2 * columns["radius"] if "radius" in columns else columns.get("diameter")
    diameter = _common(where, "diameter", sizes, grains.diameter)
    if diameter is None:
        raise ValueError(f"{where}: there is no column radius or diameter; pass --diameter")
    root = (_common(where, "mass", columns.get("mass"), grains.mass) or 1.0) ** 0.5
    arm = root * grains.kappa**0.5 * diameter / 2
    return [root * columns[x] for x in COLUMNS[:3]], [arm * columns[x] for x in COLUMNS[3:6]]


def _common(where: str, name: str, column: np.ndarray | None, given: float | None) -> float | None:
    """The one value that all grains have."""
    if column is None:
        return given
    low, high = column.min(), column.max()
    if low <= 0:
        raise ValueError(f"{where}: a grain's {name} is {low:g}")
    if high > low * (1 + 1e-4):
        raise ValueError(
            f"{where}: the sizes are mixed, with a {name} from {low:g} to {high:g}, but the model "
            "is of identical grains; dump one kind of them"
        )
    if given is not None and abs(given / low - 1) > 1e-4:
        raise ValueError(f"{where}: the {name} is {low:g}, but --{name} says {given:g}")
    return float(low)


def _in_order(found: list[tuple[float, str, Snapshot]]) -> dict[float, Snapshot]:
    """A run that was restarted writes the frame of its start again."""
    found = sorted(found, key=lambda frame: frame[0])
    for (time, first, one), (later, second, other) in pairwise(found):
        if time == later and not np.isclose(one.means["v2"], other.means["v2"], 1e-4, 0):
            raise ValueError(
                f"{first} and {second} are different frames of the same time, {time:g}; "
                "measure one run at a time"
            )
    return {time: snapshot for time, _, snapshot in found}


def _dataset(snapshots: dict[float, Snapshot], kappa: float) -> xarray.Dataset:
    with jax.enable_x64(True):
        values, errors = outputs_of(list(snapshots.values()))
    values |= {f"{name}_stderr": x for name, x in errors.items()}

    def meaning(name: str) -> dict[str, Any]:
        """Times and temperatures are in the file's own units, which are not known."""
        found = attributes(name, "physical")
        return {"long_name": found["long_name"]} if name.startswith(("time", "temp")) else found

    data: dict[str, Any] = {name: ("time", x, meaning(name)) for name, x in values.items()}
    data["status"] = (), np.int8(Status.SUCCESS), meaning("status")
    coords = {
        "kappa": ((), kappa, meaning("kappa")),
        "time": ("time", list(snapshots), meaning("time")),
    }
    attrs = {"Conventions": "CF-1.11", "calculation": "measure"}
    return xarray.Dataset(data, coords | {"physical_clock": 1}, attrs)
