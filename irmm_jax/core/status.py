"""Status codes, which say how the computation of each ensemble member ended."""

from enum import IntEnum

import jax
import jax.numpy as jnp
import numpy as np

from .arithmetic import Flag, Real, epsilon, where


class Status(IntEnum):
    """The outcome of the computation for one ensemble member. The numbers are permanent.

    Attributes:
        SUCCESS: All outputs were computed.
        INVALID: A traced input is outside its domain.
        OVERFLOW: A quantity grew without bound. The finite outputs are valid.
        STEP_LIMIT: The integration needed too many steps.
        NOT_FINITE: No step gave a finite result.
        DIVERGENT: There is no stationary value.
        ARBITRARY: The outputs that are NaN depend on the initial state, or are undefined.
        NO_EVENT: The event does not occur before the horizon.
        UNCERTAIN: The outputs may be less accurate than documented, or an event not final.
        OUT_OF_RANGE: The answer lies beyond the range of the method.
        NOT_CONVERGED: An iteration did not converge.
        PENDING: An interrupted scan has not computed this member yet.

    Examples:
        >>> irmm.Status(int(irmm.hcs(irmm.Gas(0.6, -0.7)).status)).name
        'DIVERGENT'
    """

    SUCCESS = 0
    INVALID = 1
    OVERFLOW = 2
    STEP_LIMIT = 3
    NOT_FINITE = 4
    DIVERGENT = 5
    ARBITRARY = 6
    NO_EVENT = 7
    UNCERTAIN = 8
    OUT_OF_RANGE = 9
    NOT_CONVERGED = 10
    PENDING = 11

    @property
    def message(self) -> str:
        """What happened, and what to do about it."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.SUCCESS: "computed",
    Status.INVALID: "an input is outside its domain; pass it untraced to learn which",
    Status.OVERFLOW: "a quantity grew without bound; the finite outputs are still right",
    Status.STEP_LIMIT: "too many steps; shorten the times or, with Diffrax, raise max_steps",
    Status.NOT_FINITE: "no finite step was possible; check the heating, the precision, and that "
    "hard grains are within the closure's range",
    Status.DIVERGENT: "the moments diverge, so there is no stationary value",
    Status.ARBITRARY: "the NaN outputs depend on the initial state; use relax for them",
    Status.NO_EVENT: "no such event before the horizon; horizon=math.inf, or --horizon inf, "
    "finds any later one",
    Status.UNCERTAIN: "less accurate than promised; use float64, read a tail's error, keep the "
    "volume fraction below 0.05, or simulate hard grains; an event may not be final",
    Status.OUT_OF_RANGE: "the answer lies beyond the range that the method covers",
    Status.NOT_CONVERGED: "the search did not converge; try float64",
    Status.PENDING: "not computed yet; run the same scan again to finish it",
}


def first_that_applies(*cases: tuple[Flag, Status | Real]) -> Real:
    """Return the status code of the first condition that holds, or that of `SUCCESS`."""
    status = int(Status.SUCCESS)
    for condition, code in reversed(cases):
        status = where(condition, int(code) if isinstance(code, Status) else code, status)
    return status


def beyond_float32(is_ill_conditioned: Flag) -> tuple[Flag, Status]:
    """Return a case for `first_that_applies` that marks ill-conditioned members in float32."""
    return is_ill_conditioned & np.bool_(epsilon() > 1e-10), Status.UNCERTAIN


def only_where(known: jax.Array, x: jax.Array) -> jax.Array:
    """Set x to NaN for members where `known` is false. The leading axes of x are the members."""
    return jnp.where(jnp.expand_dims(known, range(known.ndim, x.ndim)), x, jnp.nan)
