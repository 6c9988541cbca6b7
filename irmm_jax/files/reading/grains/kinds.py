"""The kinds of grain in a frame: walls, which are left out, and signs of mixtures and clumps."""

from collections.abc import Iterator

import numpy as np

from ....model.grains.kinds import Mixture
from .frames import SPIN, VELOCITY, Frames

FEWEST_GRAINS = 2  # that have any motion about their centre
# The relative scatter of the diameters from which a fitted α is off by about 0.001. The error grows
# as its square, and is 0.03 for a scatter of a fifth.
_NOTABLE_SPREAD = 0.03
_SURE = 6.0  # standard errors, which chance does not reach in a million frames
_FEWEST_OF_TYPE = 20  # grains, from which the error of a type's temperature can be trusted

Sign = tuple[Mixture, str]  # and what was seen, as a clause


def without_walls(frames: Frames) -> Iterator[tuple[Frames, int]]:
    """Yield the frames without the grains of any walls, and how many those were in each frame.

    A wall's grains are exactly at rest, or are all those of a type and share one velocity.
    """
    if frames.is_tracked:  # a tracker rounds positions, so any grain may seem to rest
        yield frames, 0
        return
    is_wall = _is_wall(frames)
    if not is_wall.any():
        yield frames, 0
    elif (is_wall == is_wall[0]).all():
        kept = {name: x[:, ~is_wall[0]] for name, x in frames.columns.items()}
        yield frames._replace(columns=kept), int(is_wall[0].sum())
    else:
        for frame in frames.one_by_one():
            yield from without_walls(frame)


def _is_wall(frames: Frames) -> np.ndarray:
    """Return whether each grain of each frame belongs to a wall."""
    columns = frames.columns
    is_wall = np.ones(next(iter(columns.values())).shape, bool)
    for name in columns.keys() & {*VELOCITY, *SPIN}:
        is_wall &= columns[name] == 0
    velocities = [columns[name] for name in VELOCITY if name in columns]
    for is_member in _types(frames):
        first = is_member.argmax(1)[:, None]
        is_rigid = is_member.sum(1) >= _FEWEST_OF_TYPE
        for x in velocities:
            is_rigid &= ((x == np.take_along_axis(x, first, 1)) | ~is_member).all(1)
        is_wall |= is_member & is_rigid[:, None]
    # A gas in which all, or all but one, are at rest has not been set in motion yet.
    return is_wall & ((~is_wall).sum(1) >= FEWEST_GRAINS)[:, None]


def _types(frames: Frames) -> list[np.ndarray]:
    """Return a mask of the grains of each type, or none unless there are several types."""
    types = frames.columns.get("type")
    if types is None or types.min() == types.max():
        return []
    labels, counts = np.unique(types, return_counts=True)
    return [types == label for label in labels[counts >= _FEWEST_OF_TYPE]]


def signs_in(frames: Frames, energies: np.ndarray, walls: int) -> Iterator[Sign]:
    """Yield each sign that the grains of these frames are not of one kind.

    Args:
        frames: The frames, without their walls.
        energies: The kinetic energy of each grain's thermal translation.
        walls: The number of grains that were left out of each frame.
    """
    columns = frames.columns
    for name, power in ("radius", 1), ("diameter", 1), ("mass", 3):
        if name in columns and columns[name].std() > power * _NOTABLE_SPREAD * columns[name].mean():
            low, high = columns[name].min(), columns[name].max()
            yield Mixture.SIZES, f"the grains are a mixture, with a {name} from {low:g} to {high:g}"
            break

    if ratio := _ratio_of_types(frames, energies):
        seen = f"one type has {ratio:.2g} times the temperature of the others"
        remedy = "" if "mass" in columns else ", unless only its mass differs: dump that too"
        yield Mixture.TEMPERATURES, f"the grains are a mixture, in which {seen}{remedy}"

    count = energies.shape[1]
    if "id" in columns and (span := np.ptp(columns["id"][0]) + 1) > count + walls:
        seen = f"the ids span {span:,.0f} grains, of which the dump has {count + walls:,}"
        yield Mixture.PART, f"{seen}; unless the others are walls or lost, it is part of a mixture"

    if "mol" in columns:
        bodies, members = np.unique(columns["mol"][0][columns["mol"][0] > 0], return_counts=True)
        if len(bodies) > 1 and members.max() > 1:
            seen = f"the column mol joins {members.sum():,} grains in {len(bodies):,} clumps"
            yield Mixture.CLUMPS, f"{seen}, so they are not independent, and errors are too small"


def _ratio_of_types(frames: Frames, energies: np.ndarray) -> float | None:
    """Return a type's temperature over that of the other grains, if it surely is not 1."""
    count = energies.shape[1]
    for is_member in _types(frames):
        members = is_member.sum(1)
        is_enough = np.minimum(members, count - members) >= _FEWEST_OF_TYPE
        own, members, chosen = is_member[is_enough], members[is_enough], energies[is_enough]
        inside = (chosen * own).sum(1) / members
        outside = (chosen * ~own).sum(1) / (count - members)
        error = chosen.std(1) * np.sqrt(1 / members + 1 / (count - members))
        if (is_apart := abs(inside - outside) > _SURE * error).any():
            return float((inside / outside)[is_apart][0])
    return None
