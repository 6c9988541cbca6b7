"""The outputs of snapshots of grains, with their sampling errors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...model.grains.observables import observed, of_each_grain

_STEP = 1e-3  # of a standard error


class SampleMoments(NamedTuple):
    """The sample means of one snapshot, and their covariance."""

    means: dict[str, float]
    covariance: np.ndarray  # of those means

    @classmethod
    def each_of(cls, velocity: list[np.ndarray], spin: list[np.ndarray]) -> list["SampleMoments"]:
        """Reduce each frame, given the components of √m V and √I ω, of shape (frames, grains)."""
        each = of_each_grain(velocity, spin)
        values, count = np.stack(list(each.values()), 1), spin[0].shape[1]
        means = values.mean(2)
        values -= means[..., None]
        covariances = values @ values.mT / (count * (count - 1))
        return [
            cls(dict(zip(each, x, strict=True)), covariance)
            for x, covariance in zip(means.tolist(), covariances, strict=True)
        ]


def outputs_of(
    snapshots: Sequence[SampleMoments], dimensions: int
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Return each output along the snapshots, and its standard error by linear propagation."""
    names = list(snapshots[0].means)
    means = np.array([list(x.means.values()) for x in snapshots]).T
    covariance = np.array([x.covariance for x in snapshots])
    steps = _STEP * np.sqrt(np.einsum("tii->it", covariance))
    moves = np.eye(len(names))[..., None] * steps

    def at(means: np.ndarray) -> dict[str, np.ndarray]:
        return observed(dict(zip(names, means, strict=True)), dimensions)

    with np.errstate(all="ignore"):
        values, above, below = at(means), at(means[:, None] + moves), at(means[:, None] - moves)
        slopes = {x: (above[x] - below[x]) / np.where(steps > 0, 2 * steps, 1.0) for x in values}
    squares = {name: np.einsum("it,tij,jt->t", x, covariance, x) for name, x in slopes.items()}
    return values, {name: np.sqrt(abs(x)) for name, x in squares.items()}
