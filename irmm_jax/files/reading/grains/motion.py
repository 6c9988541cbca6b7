"""Reduction of a frame's columns to the moments of the grains' thermal motion."""

from typing import NamedTuple

import numpy as np

from ....analysis.particles.snapshots import SampleMoments
from ....model.grains.collision import dot
from .frames import POSITION, SPIN, VELOCITY, Frames, Stamp
from .kinds import Sign, signs_in

_SPREAD = 0.2  # the most by which a diameter may differ from the mean
_SURE_FLOW = 50.0  # a χ² that chance gives the nine gradients of a gas at rest once in 10⁷ frames


class Given(NamedTuple):
    """The properties of the grains and the frames that the user supplies."""

    kappa: float
    diameter: float | None
    mass: float | None
    timestep: float | None


class Measured(NamedTuple):
    """The summary of one frame."""

    stamp: Stamp
    snapshot: SampleMoments
    dimensions: int
    has_spins: bool
    axes: frozenset[str]  # the positions that it has
    shear_rate: float | None  # of a flow that was taken out
    grains: int
    diameter: float | None  # the mean
    mass: float
    walls: int  # the grains that were left out
    signs: tuple[Sign, ...]  # of a mixture or of clumps


def measured(frames: Frames, given: Given, walls: int) -> list[Measured]:
    """Compute the moments of each frame, from which `walls` grains have been left out."""
    try:
        return _together(frames, given, walls)
    except ValueError:  # one by one they may pass, or else show which is at fault
        return [_together(frame, given, walls)[0] for frame in frames.one_by_one()]


def _together(frames: Frames, given: Given, walls: int) -> list[Measured]:
    """Compute the moments of a batch of frames at once. They must be of one kind."""
    stamp, columns = frames.stamps[0], frames.columns
    sizes = 2 * columns["radius"] if "radius" in columns else columns.get("diameter")
    diameter = _checked(stamp.where, "diameter", sizes, given.diameter, 1)
    dimensions, spins = _kind_of_motion(frames, diameter)
    if spins and diameter is None:
        raise ValueError(f"{stamp.where}: there is no column radius or diameter; pass --diameter")
    mass = _checked(stamp.where, "mass", columns.get("mass"), given.mass, 3)
    if mass is None or "mass" not in columns:  # grains of one material
        volumes = 1.0 if diameter is None else diameter**dimensions
        mass = (given.mass or 1.0) * (volumes / np.mean(volumes))
    unit = 1 / (given.timestep or 1) if stamp.per_step else 1.0

    axes = [name for name in POSITION[:dimensions] if name in columns]
    velocity = unit * np.stack([columns[name] for name in VELOCITY[:dimensions]], 1)
    is_tilted = bool(stamp.box and stamp.box.tilts)
    thermal, rates = _without_flow(velocity, {x: columns[x] for x in axes}, mass, is_tilted)
    zero, root = np.zeros_like(thermal[:, 0]), np.sqrt(mass)
    v = [root * thermal[:, k] if k < dimensions else zero for k in range(3)]
    arm = unit * root * given.kappa**0.5 * diameter / 2 if diameter is not None else 0.0
    w = [arm * columns[name] if name in spins else zero for name in SPIN]
    means = None if diameter is None else float(np.mean(diameter)), float(np.mean(mass))
    signs = tuple(signs_in(frames, dot(v, v), walls))
    # The mean took one grain's share of the motion, and a flow one more for each of its axes.
    independent = np.array([frames.grains - 1 - len(axes) * (x is not None) for x in rates])
    snapshots = SampleMoments.each_of(v, w, independent, dimensions)
    kind = dimensions, bool(spins), frozenset(axes)
    return [
        Measured(frame_stamp, snapshot, *kind, rate, frames.grains, *means, walls, signs)
        for frame_stamp, snapshot, rate in zip(frames.stamps, snapshots, rates, strict=True)
    ]


def _kind_of_motion(frames: Frames, diameter: np.ndarray | float | None) -> tuple[int, tuple]:
    """Return the dimensions in which the grains move, and the columns of any spins."""
    stamp, columns = frames.stamps[0], frames.columns

    def moves(name: str) -> np.ndarray:
        return (
            (columns[name] != 0).sum(1) > 0
            if name in columns
            else np.zeros(len(frames.stamps), bool)
        )

    flat = (moves("vx") | moves("vy")) & ~(moves("vz") | moves("omegax") | moves("omegay"))
    if flat.any() != flat.all():
        raise ValueError("the frames are not alike")
    is_deep = stamp.box and diameter is not None and stamp.box.sides[2] > 3 * np.max(diameter)
    dimensions = 2 if flat.all() and ("vz" in columns or not is_deep) else 3
    possible = SPIN[2:] if dimensions == 2 else SPIN
    spins = possible if columns.keys() & set(possible) else ()
    if missing := [name for name in (*VELOCITY[:dimensions], *spins) if name not in columns]:
        raise ValueError(
            f"{stamp.where}: there is no column {', '.join(missing)}; dump it, or name its heading "
            f"with --column {missing[0]}=HEADING"
        )
    return dimensions, spins


def _checked(
    where: str, name: str, column: np.ndarray | None, given: float | None, power: int
) -> np.ndarray | float | None:
    """Validate a quantity that scales as this power of the size.

    Return a scalar if it is uniform.
    """
    if column is None:
        return given
    low, mean, high = column.min(), column.mean(), column.max()
    if low <= 0:
        raise ValueError(f"{where}: a grain's {name} is {low:g}")
    middle = mean if power == 1 or low == high else np.mean(column ** (1 / power)) ** power
    if max(abs((x / middle) ** (1 / power) - 1) for x in (low, high)) > _SPREAD * (1 + 1e-6):
        raise ValueError(
            f"{where}: the sizes are mixed, with a {name} from {low:g} to {high:g}. A mixture "
            f"with grains more than {_SPREAD:.0%} from the mean size has no one temperature, and "
            "none of its kinds cools as it would alone; simulate one kind by itself"
        )
    if given is not None and not low * (1 - 1e-4) <= given <= high * (1 + 1e-4):
        raise ValueError(f"{where}: the {name} is {mean:g}, but --{name} says {given:g}")
    return float(low) if low == high else column


def _without_flow(
    velocity: np.ndarray, positions: dict[str, np.ndarray], mass: np.ndarray | float, always: bool
) -> tuple[np.ndarray, list[float | None]]:
    """Subtract the mean and any linear flow from velocities of shape (frames, components, grains).

    The flow is a least-squares fit, and is subtracted if it is significant or `always` is set. The
    second result is each frame's du_x/dy, or None where no flow was subtracted.
    """
    weights = np.broadcast_to(mass, velocity[:, 0].shape)[:, None] if np.ndim(mass) else None

    def centred(x: np.ndarray) -> np.ndarray:
        if weights is None:
            return x - x.mean(2, keepdims=True)
        return x - (weights * x).sum(2, keepdims=True) / weights.sum(2, keepdims=True)

    velocity = centred(velocity)
    if not positions or velocity.shape[2] < 4 * len(positions):
        return velocity, [None] * len(velocity)
    places = centred(np.stack(list(positions.values()), 1))
    weighted = places if weights is None else weights * places
    covariance = velocity @ weighted.mT
    gradient = covariance @ np.linalg.pinv(places @ weighted.mT, hermitian=True)
    whole = np.einsum("fcg,fcg->f", velocity, velocity if weights is None else weights * velocity)
    flows = always | ((gradient * covariance).sum((1, 2)) * velocity[0].size > _SURE_FLOW * whole)
    if flows.any():
        velocity -= (flows[:, None, None] * gradient) @ places
    rates = gradient[:, 0, list(positions).index("y")] if "y" in positions else np.nan * flows
    return velocity, [float(x) if sure else None for x, sure in zip(rates, flows, strict=True)]
