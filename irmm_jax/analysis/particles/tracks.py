"""Velocities from the tracks of a video, corrected for noise, mislinks and collisions."""

import logging
from typing import NamedTuple

import numpy as np

from .structure_function import Correction, correction_for

_OUTLIER = 3.3  # times the step that 80% of the grains stay below: six standard deviations in 2D
_FEWEST_GRAINS = 8
_MOST_COLLISIONS = 0.235  # in a frame, with the bounces off walls
_MOST_NOISE = 0.25  # of the mean square step
_MOST_JITTER = 0.025  # of a diameter
_MOST_ALIASED = 0.03  # the fraction of the turns within a fifth of the largest that can be seen

_log = logging.getLogger("irmm_jax")


class Steps(NamedTuple):
    """The displacements of the grains that are visible in two consecutive frames."""

    grains: np.ndarray  # their numbers, in ascending order
    moves: np.ndarray  # of shape (grains, axes)
    turns: np.ndarray | None  # of shape (grains, 1), in radians


def angle_convention(
    angles: np.ndarray, first: np.ndarray, unit: str
) -> tuple[float, float | None]:
    """Return the radians in one unit of the angles, and their period, or None if they accumulate.

    Args:
        angles, first: all the angles, and those of the first frame.
        unit: what their heading says, if anything.
    """
    angles, first = angles[np.isfinite(angles)], first[np.isfinite(first)]
    if not len(first):
        first = angles if len(angles) else np.zeros(1)
    span = float(np.ptp(angles)) if len(angles) else 0.0
    is_degrees = unit.lower() in ("°", "deg", "degree", "degrees")
    if not is_degrees and not unit.lower().startswith("rad") and span > 2.2 * np.pi:
        is_degrees = 150 < span <= 360.5 or 90 < float(np.ptp(first)) <= 360.5
        kind = "degrees" if is_degrees else "cumulative radians"
        _log.warning(
            f"The angles span {span:.4g}, so they are taken as {kind}. To say otherwise, head "
            "their column 'angle (deg)' or 'angle (rad)'."
        )
    radians = np.pi / 180 if is_degrees else 1.0
    # An ellipse's orientation has the period π; many angles then fill just that range.
    if len(first) >= 50 and 0.9 * np.pi < np.ptp(first) * radians <= span * radians < 1.01 * np.pi:
        return radians, np.pi
    return radians, 2 * np.pi if span * radians <= 2.2 * np.pi else None


def corrected(steps: list[Steps], period: float | None, diameter: float | None) -> list[Steps]:
    """Return the steps without mislinks, scaled so that their variances are the true ones.

    Logs what was found, with a warning for each fault that cannot be corrected.

    Args:
        steps: those between each two frames, in the order of time.
        period: of the angles, in radians; None if they accumulate.
        diameter: of a grain, if it is known.
    """
    steps = _without_mislinks(steps)
    grains, dimensions = [x.grains for x in steps], max(2, int(steps[0].moves.any(0).sum()))
    turns = [x.turns for x in steps if x.turns is not None]
    if turns and period:
        turns = [(x + period / 2) % period - period / 2 for x in turns]
        _warn_of_aliasing(turns, period)
        steps = [x._replace(turns=turn) for x, turn in zip(steps, turns, strict=True)]
    moving = correction_for(grains, [x.moves[:, :dimensions] for x in steps])
    if moving is None:
        _log.warning(
            "The tracks are too short or too few to estimate their noise and collisions. Noise "
            "raises T_t, and collisions between frames lower it."
        )
        return steps
    turning = correction_for(grains, turns) if turns else None
    _report(moving, turning, dimensions)
    if diameter and moving.noise > _MOST_JITTER * diameter:
        _log.warning(
            f"Noise in the positions is {moving.noise / diameter:.1%} of a diameter, which is "
            "more than the correction has been tested for. Check the tracking, and --scale."
        )
    steps = [x._replace(moves=f * x.moves) for f, x in zip(moving.factors, steps, strict=True)]
    if turning:
        steps = [x._replace(turns=turning.factors[k] * turns[k]) for k, x in enumerate(steps)]
    return steps


def _without_mislinks(steps: list[Steps]) -> list[Steps]:
    """Leave out the steps that are far longer than the others of their frame."""
    kept, mislinked = [], []
    for grains, moves, turns in steps:
        lengths = np.linalg.norm(moves - np.median(moves, axis=0), axis=1)
        limit = _OUTLIER * np.quantile(lengths, 0.8) if len(grains) >= _FEWEST_GRAINS else 0
        is_good = lengths <= (limit or np.inf)
        mislinked += grains[~is_good].tolist()
        turns = None if turns is None else turns[is_good]
        kept.append(Steps(grains[is_good], moves[is_good], turns))
    if mislinked:
        names = [f"grain {x:g}" for x in dict.fromkeys(mislinked)]
        _log.warning(
            f"{len(mislinked):,} of {sum(len(x.grains) for x in steps):,} steps are so long that "
            f"they look mislinked, and are left out: {', '.join(names[:5])}"
            f"{' and others' * (len(names) > 5)}."
        )
    return kept


def _warn_of_aliasing(turns: list[np.ndarray], period: float) -> None:
    tenths = np.array_split(np.concatenate(turns), min(len(turns), 10))
    if (fraction := max(np.mean(abs(x) > 0.4 * period) for x in tenths)) > _MOST_ALIASED:
        _log.warning(
            f"The video is too slow for its spins: up to {fraction:.0%} of the turns in a frame "
            f"are near {period / 2:.3g} rad, beyond which they alias. T_r is too low; raise the "
            "frame rate."
        )


def _report(moving: Correction, turning: Correction | None, dimensions: int) -> None:
    """Log the noise and the collisions, and warn if they are too large to correct."""
    # A collision takes about 2/d of a velocity's correlation with its past.
    collisions = moving.decay.max() * dimensions / 2
    angles = f" and {turning.noise:.2g} rad in the angles" if turning else ""
    _log.info(
        f"The temperatures are corrected for noise of {moving.noise:.2g} in the positions{angles}, "
        f"and for up to {collisions:.2g} collisions of a grain in a frame."
    )
    if collisions > _MOST_COLLISIONS:
        _log.warning(
            f"The video is too slow for its collisions, with {1 / collisions:.2g} frames for each. "
            "The corrected temperatures may be off by more than 4%; raise the frame rate."
        )
    for name, correction in (("positions", moving), ("angles", turning)):
        if correction and correction.noise_fraction.max() > _MOST_NOISE:
            _log.warning(
                f"Noise in the {name} makes up to {correction.noise_fraction.max():.0%} of a "
                "step's mean square, so the cumulants are too small and the temperatures less "
                "certain than their errors say. Magnify the video, or use every second frame."
            )
