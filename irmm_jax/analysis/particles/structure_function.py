"""Estimation of a video's tracking noise and collision rate from successive displacements.

Let a velocity's autocorrelation be exp(-γt), with t in frames, and let a position have noise of
variance σ². With s the variance of a velocity component, the steps u between frames have

    ⟨u²⟩ = s g + 2σ²,    ⟨(u₁ - u₀)²⟩/2 = s (g - h) + 3σ²,    ⟨(u₂ - u₀)²⟩/2 = s (g - h e^-γ) + 2σ²,

where g = 2(γ - 1 + e^-γ)/γ² and h = (1 - e^-γ)²/γ². These give s and γ along the video, and one σ.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

_FEWEST_STEPS = 100
_DECAY = np.geomspace(1e-4, 4, 400)
_G = 2 * (_DECAY + np.expm1(-_DECAY)) / _DECAY**2
_H = (np.expm1(-_DECAY) / _DECAY) ** 2


class Correction(NamedTuple):
    """The estimates for a video. The arrays have an entry per pair of consecutive frames."""

    factors: np.ndarray  # that give the steps the variance s
    noise: float  # σ
    noise_fraction: np.ndarray  # of the mean square step
    decay: np.ndarray  # γ


def correction_for(grains: list[np.ndarray], steps: list[np.ndarray]) -> Correction | None:
    """Return the correction of these steps, or None if too few grains are followed for long.

    Args:
        grains: the numbers of the grains that are seen in each two neighbouring frames.
        steps: their displacements, each of shape (grains, axes).
    """
    steps = [x - x.mean(0) for x in steps]
    sums = np.zeros((3, len(steps)))
    counts = np.zeros(len(steps))
    for k in range(1, len(steps) - 1):
        common = np.intersect1d(np.intersect1d(grains[k - 1], grains[k]), grains[k + 1])
        before, now, after = (steps[j][grains[j].searchsorted(common)] for j in (k - 1, k, k + 1))
        near = ((now - before) ** 2 + (after - now) ** 2) / 4
        sums[:, k], counts[k] = np.sum([now**2, near, (after - before) ** 2 / 2], (1, 2)), now.size
    if counts.sum() < _FEWEST_STEPS:
        return None

    def smoothed(x: np.ndarray) -> np.ndarray:
        known = np.flatnonzero(counts)
        width = max(len(known) // 20, int(4000 / counts[known].mean())) | 1
        means = uniform_filter1d(x[known], width) / uniform_filter1d(counts[known], width)
        return np.interp(range(len(steps)), known, means.clip(0))

    squares, near, far = map(smoothed, sums)
    # Where the grains are slowest, the noise is seen best.
    weights = (far.max() / (far + 1e-6 * far.max() + 1e-300)) ** 2 + 1e-300
    decay = np.zeros(len(steps))
    for _ in range(4):
        ratio = np.interp(decay, _DECAY, (_G - _H * np.exp(-_DECAY)) / (_G - _H))
        estimates = (ratio * sums[1] - sums[2]) / (3 * ratio - 2)
        variance = max(weights @ estimates / (weights @ counts), 0.0)
        lost = (near - 3 * variance) / np.maximum(squares - 2 * variance, 0.01 * squares + 1e-300)
        decay = np.interp(lost, 1 - _H / _G, _DECAY, left=0.0)
    each = np.array([np.mean(x**2) for x in steps]) + 1e-300
    signal = np.maximum(1 - 2 * variance / each, 0.01)
    factors = np.sqrt(signal / np.interp(decay, _DECAY, _G, left=1.0))
    return Correction(
        factors, variance**0.5, np.minimum(2 * variance / (squares + 1e-300), 1), decay
    )
