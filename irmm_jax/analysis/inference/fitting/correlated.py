"""Generalised least squares, for curves whose fluctuations persist from one row to the next.

In a small gas each collision changes the energy by a random amount, and the change stays. The error
of a curve is therefore modelled as independent noise plus a random walk in the number of
collisions. Differences between neighbouring rows then have a tridiagonal covariance, so the cost is
linear in the number of rows. Both variances are estimated by restricted maximum likelihood.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ....model.names import TEMPERATURES
from .data import Measurements
from .search import Residuals

_FEWEST_ROWS = 12
_WALKS = np.geomspace(0.1, 1e5, 19)  # the walk's variance at the last row, over that of the noise
_EVIDENCE = 9.0  # in twice the log-likelihood; independent noise gives more once in 700 fits
_BLOCKS = 12


class _Whitening(NamedTuple):
    """The linear map that makes one curve's weighted residuals independent, with unit variance."""

    rows: np.ndarray
    scale: np.ndarray  # from weighted residuals to the units of the walk
    factor: np.ndarray  # the banded Cholesky factor of the covariance of the differences

    def __call__(self, columns: np.ndarray) -> np.ndarray:
        differences = np.diff(self.scale[:, None] * columns, axis=0, prepend=0)
        return linalg.solve_banded((1, 0), self.factor, differences, check_finite=False)


def decorrelated(
    residuals: Residuals, data: Measurements, at_best: tuple[np.ndarray, np.ndarray], physical: bool
) -> Residuals | None:
    """Return residuals that are independent, or None if the data show no persistent errors.

    Args:
        residuals: the residuals over `data.error`, with their Jacobian.
        at_best: their values and their Jacobian at the least-squares minimum.
        physical: whether the times are physical, so that collisions slow down as the gas cools.
    """
    residual, jacobian = at_best
    # Sizes that followed the measured values would bias the fit towards lower curves.
    fitted = replace(data, value=data.value + residual * data.error)
    maps: list[_Whitening] = []
    evidence = 0.0
    for name, rows in data.curves.items():
        if len(rows) >= _FEWEST_ROWS:
            size = _envelope(fitted.value[rows]) if name in TEMPERATURES else 1.0
            steps = _collisions_between(fitted, rows, physical)
            whitening, gain = _most_likely(
                rows, data.error[rows] / size, steps, residual[rows], jacobian[rows]
            )
            maps, evidence = [*maps, whitening], evidence + gain
    is_evident = evidence > _EVIDENCE + 2 * (len(maps) - 1)
    return partial(_whitened, residuals, maps) if is_evident else None


def excess_variance(data: Measurements, residuals: np.ndarray, parameters: int) -> float:
    """Return the variance of sums over long blocks of rows. It is about 1 for independent ones."""
    blocks = [
        block
        for rows in data.curves.values()
        for block in np.array_split(residuals[rows], min(_BLOCKS, len(rows)))
    ]
    return sum(x.sum() ** 2 / len(x) for x in blocks) / max(len(blocks) - parameters, 1)


def _envelope(values: np.ndarray) -> np.ndarray:
    """Return the largest of the later values, which is not zero where a curve begins at zero."""
    sizes = np.maximum.accumulate(abs(values)[::-1])[::-1]
    return np.maximum(sizes, sizes.min(where=sizes > 0, initial=max(sizes[0], 1e-300)))


def _collisions_between(data: Measurements, rows: np.ndarray, physical: bool) -> np.ndarray:
    """Return the fraction of all collisions that happened between each row and the one before."""
    steps = np.diff(data.time[rows], prepend=data.time[rows[0]])
    if physical and (heat := data.curves.get("temp_trans")) is not None:
        temperature = np.interp(data.time[rows], data.time[heat], _envelope(data.value[heat]))
        steps = steps * temperature**0.5
    return steps / (steps.sum() or 1.0)


def _most_likely(
    rows: np.ndarray,
    scale: np.ndarray,
    steps: np.ndarray,
    residual: np.ndarray,
    jacobian: np.ndarray,
) -> tuple[_Whitening, float]:
    """Return a curve's most likely whitening, and twice its gain in log-likelihood over none."""
    directions, singular, _ = np.linalg.svd(jacobian, full_matrices=False)
    columns = np.c_[directions[:, singular > 1e-6 * singular.max()], residual]
    freedom = max(len(rows) - columns.shape[1] + 1, 1)
    scale = scale / np.median(scale)
    noise = scale**2

    def trial(walk: float) -> tuple[float, _Whitening]:
        bands = np.array([noise + np.r_[0, noise[:-1]] + walk * steps, -noise])
        factor = linalg.cholesky_banded(bands, lower=True)
        *fitted, rest = abs(np.diag(np.linalg.qr(_Whitening(rows, scale, factor)(columns), "r")))
        rest = max(rest, 1e-100)
        deviance = 2 * (np.log(factor[0]).sum() + np.log(fitted).sum() + freedom * np.log(rest))
        return deviance, _Whitening(rows, scale, factor * rest / freedom**0.5)

    trials = [trial(walk) for walk in (0.0, *_WALKS)]
    least, whitening = min(trials, key=lambda x: x[0])
    return whitening, trials[0][0] - least


def _whitened(
    residuals: Residuals, maps: list[_Whitening], points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    residual, jacobian = residuals(points)
    both = np.concatenate([residual[..., None], jacobian], -1).swapaxes(0, 1)
    with np.errstate(over="ignore", invalid="ignore"):  # the search passes over such guesses
        for whitening in maps:
            block = both[whitening.rows]
            both[whitening.rows] = whitening(block.reshape(len(block), -1)).reshape(block.shape)
    return both[..., 0].T, both[..., 1:].swapaxes(0, 1)
