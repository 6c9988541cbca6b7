"""An ordering of the members in which neighbours need similar numbers of steps.

The lanes of a vector wait for their slowest member at each output time. The number of steps varies
smoothly with the inputs, so members with similar inputs hardly wait for each other.
"""

from collections.abc import Sequence

import numpy as np

from ...core.checks import Values, namespace

_BITS, _KEY_BITS = 6, 30  # the most of each input, and of all together


def locality_order(inputs: Sequence[Values], size: int) -> Values:
    """Return the permutation that sorts the members along Morton's curve through their inputs."""
    inputs, xp = inputs[:_KEY_BITS], namespace(inputs)
    bits = min(_BITS, _KEY_BITS // max(len(inputs), 1))
    # Interleaving: bit b of the n-th input becomes bit b·(number of inputs) + n of the key.
    levels = np.arange(2**bits, dtype=np.int32)
    spread = sum((levels >> b & 1) << b * len(inputs) for b in range(bits))
    keys = xp.zeros(size, np.int32)
    for n, x in enumerate(inputs):
        keys |= xp.take(spread << n, _quantised(x, 2**bits), mode="clip")
    return xp.argsort(keys)


def _quantised(x: Values, levels: int) -> Values:
    """Map values to integer levels across their range, logarithmically if they span decades."""
    xp = namespace(x)
    with np.errstate(all="ignore"):
        x = xp.where(xp.isfinite(x), x, 1.0)
        x = xp.where((x.min() > 0) & (x.max() > 30 * x.min()), xp.log(x), x)
        return ((x - x.min()) * (levels / (x.max() - x.min()))).astype(np.int32)
