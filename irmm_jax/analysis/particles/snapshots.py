"""The outputs of snapshots of grains, with their sampling errors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...model.grains.observables import observed, of_each_grain
from ...model.names import SPINS

_STEP = 1e-3  # of a standard error


class SampleMoments(NamedTuple):
    """The sample means of one snapshot, and their covariance."""

    means: dict[str, float]
    covariance: np.ndarray  # of those means
    freedoms: int  # of the thermal translation

    @classmethod
    def each_of(
        cls,
        velocity: list[np.ndarray],
        spin: list[np.ndarray],
        independent: np.ndarray,
        dimensions: int,
    ) -> list["SampleMoments"]:
        """Reduce each frame. For a Maxwellian, the outputs have no bias however few the grains.

        Args:
            velocity: The components of √m V, each of shape (frames, grains).
            spin: Those of √I ω.
            independent: For each frame, how many grains' worth of motion is left in `velocity`.
            dimensions: 3 for spheres, or 2 for disks.
        """
        count, freedoms = spin[0].shape[1], dimensions * independent
        restored = np.sqrt(count / independent)[:, None]
        each = of_each_grain([restored * x for x in velocity], spin)
        # A cumulant divides by the square of a sample's energy, whose scatter raises that square.
        each["v4"] *= 1 + 2 / freedoms[:, None]
        each["w4"] *= 1 + 2 / (SPINS[dimensions] * count)
        values = np.stack(list(each.values()), 1)
        means = values.mean(2)
        values -= means[..., None]
        covariances = values @ values.mT / (count * (count - 1))
        return [
            cls(dict(zip(each, x, strict=True)), covariance, n)
            for x, covariance, n in zip(means.tolist(), covariances, freedoms.tolist(), strict=True)
        ]


def outputs_of(
    snapshots: Sequence[SampleMoments], dimensions: int
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Return each output along the snapshots, and its standard error by linear propagation."""
    names = list(snapshots[0].means)
    means = np.array([list(x.means.values()) for x in snapshots]).T
    covariance = np.array([x.covariance for x in snapshots])
    freedoms = np.array([x.freedoms for x in snapshots])
    steps = _STEP * np.sqrt(np.einsum("tii->it", covariance))
    moves = np.eye(len(names))[..., None] * steps

    def at(means: np.ndarray) -> dict[str, np.ndarray]:
        outputs = observed(dict(zip(names, means, strict=True)), dimensions)
        # The scatter of T_t likewise raises the mean of its inverse, which two disks lack.
        return outputs | {"theta": outputs["theta"] * np.where(freedoms > 2, 1 - 2 / freedoms, 1)}

    with np.errstate(all="ignore"):
        values, above, below = at(means), at(means[:, None] + moves), at(means[:, None] - moves)
        slopes = {x: (above[x] - below[x]) / np.where(steps > 0, 2 * steps, 1.0) for x in values}
    squares = {name: np.einsum("it,tij,jt->t", x, covariance, x) for name, x in slopes.items()}
    return values, {name: np.sqrt(abs(x)) for name, x in squares.items()}
