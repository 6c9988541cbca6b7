"""The common representation of frames of grains, for every kind of file."""

from typing import NamedTuple

import numpy as np

VELOCITY, SPIN = ("vx", "vy", "vz"), ("omegax", "omegay", "omegaz")
POSITION = ("x", "y", "z")
COLUMNS = (*VELOCITY, *SPIN, "radius", "diameter", "mass")
LABELS = ("id", "type", "mol")  # which tell the grains, their kinds and their clumps apart


class Box(NamedTuple):
    """The box of a simulation."""

    corner: tuple[float, ...]
    sides: tuple[float, ...]
    tilts: tuple[float, ...] | None  # xy, xz and yz, if it is triclinic
    periodic: tuple[bool, ...]

    def axes_of_flow(self, other: "Box") -> set[str]:
        """Return the coordinates on which the flow that deforms this box into another depends."""
        slack = 1e-6 * max(self.sides)
        pairs = zip(POSITION, self.sides, other.sides, self.periodic, strict=True)
        # A side that is not periodic may only be wrapped around the grains.
        axes = {x for x, old, new, periodic in pairs if periodic and abs(new - old) > slack}
        tilts = zip("yzz", self.tilts or (), other.tilts or (), strict=False)
        return axes | {x for x, old, new in tilts if abs(new - old) > slack}


class Stamp(NamedTuple):
    """The identity of a frame: its location in the file, its time and its box."""

    where: str  # for a message
    step: float | None
    time: float | None
    box: Box | None = None
    per_step: bool = False  # whether velocities are per step, and not per unit time


class Frames(NamedTuple):
    """A few consecutive frames that have the same number of grains."""

    stamps: list[Stamp]
    columns: dict[str, np.ndarray]  # of shape (frames, grains)
    is_tracked: bool = False  # whether the velocities are differences of positions

    @property
    def grains(self) -> int:
        """The number of grains in each frame."""
        return next(iter(self.columns.values())).shape[1]

    def one_by_one(self) -> list["Frames"]:
        """Split the batch into single frames."""
        return [
            Frames([stamp], {name: x[k, None] for name, x in self.columns.items()}, self.is_tracked)
            for k, stamp in enumerate(self.stamps)
        ]
