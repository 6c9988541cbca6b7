"""Any `Heating` in one form, which can be cut into blocks of members and evaluated there."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .arithmetic import Real, float_type, where
from .checks import Range, Values, is_traced, require_type
from .heating import Heating, Rate, Schedule
from .polynomial import total

Closed = tuple[list[Values], ...]  # for each heater, the traced values that its function uses


class Heater(eqx.Module):
    """One rate: a schedule, or a function together with each member's place in its result."""

    schedule: Schedule | None
    place: Values | None = None
    function: Callable[..., Any] | None = eqx.field(static=True, default=None)

    @property
    def final_rate(self) -> Real:
        """The rate of a schedule after its last jump."""
        assert self.schedule is not None
        return self.schedule.rates[-1]

    def rate_of(self, piece: Real) -> Real:
        """The rate of a schedule after so many jumps."""
        assert self.schedule is not None
        return _pick(self.schedule.rates, piece)

    def end_of(self, piece: Real) -> Real:
        """The time of the jump that follows so many; infinite if there is none."""
        return _pick((*(self.schedule.times if self.schedule else ()), np.inf), piece)


class Drive(eqx.Module):
    """The translational and the rotational heater. Every leaf holds one value for each member."""

    heaters: tuple[Heater, Heater]

    @classmethod
    def of(cls, heating: Heating | None) -> tuple["Drive | None", Closed]:
        """The drive, if there is any, and the values that all its members share."""
        if heating is None:
            return None, ([], [])
        require_type("heating", heating, Heating)
        (trans, first), (rot, second) = _heater(heating.trans), _heater(heating.rot)
        return cls((trans, rot)), (first, second)

    def domain(self) -> Iterator[Range]:
        """The ranges of the scheduled rates and times."""
        for heater in self.heaters:
            if heater.schedule is not None:
                yield from heater.schedule.domain("heating")

    @property
    def jumps(self) -> list[jax.Array]:
        """The times at which either rate may jump, in no order."""
        return [time for h in self.heaters if h.schedule is not None for time in h.schedule.times]

    def rates(self, closed: Closed, time: jax.Array, epoch: jax.Array) -> list[jax.Array]:
        """Both rates at `time`, during a stretch without jumps that began at `epoch`."""
        return [_rate(*pair, time, epoch) for pair in zip(self.heaters, closed, strict=True)]


def call(
    function: Callable[..., Any], time: jax.Array, place: Values, *closed: Values
) -> list[Any]:
    """The rate of a heater's function for a block of members, each at a time of its own."""

    def one(time: jax.Array, place: Values) -> jax.Array:
        return jnp.asarray(function(list(closed), time), time.dtype).ravel()[place.astype(int)]

    rate = jax.vmap(one)(time, place)
    return [jnp.where(rate >= 0, rate, jnp.nan)]  # noise cannot cool


def _rate(heater: Heater, closed: list[Values], time: jax.Array, epoch: jax.Array) -> jax.Array:
    if heater.function is not None:
        return call(heater.function, time, heater.place, *closed)[0]
    assert heater.schedule is not None
    return heater.rate_of(total((epoch >= jump).astype(int) for jump in heater.schedule.times))


def _pick(choices: Sequence[Real], place: Real) -> Real:
    found = choices[0]
    for k, choice in enumerate(choices[1:], 1):
        found = where(place == k, choice, found)
    return found


def _heater(rate: Rate) -> tuple[Heater, list[Values]]:
    if isinstance(rate, Schedule):
        return Heater(rate), []
    if not callable(rate):
        return Heater(Schedule([], [rate])), []

    traced, result = jax.make_jaxpr(lambda t: jnp.asarray(rate(t)), return_shape=True)(
        np.zeros((), float_type())
    )
    place = np.arange(result.size).reshape(result.shape)
    if is_traced(traced.consts):
        # The function closes over tracers, which must become arguments to be differentiated.
        return Heater(None, place, _Traced(traced.jaxpr)), list(traced.consts)
    leaves, tree = jax.tree.flatten(rate)
    return Heater(None, place, _Plain(tree)), leaves


class _Plain(eqx.Module):
    """Compares equal for the same function, so that a second call compiles nothing."""

    tree: Any = eqx.field(static=True)

    def __call__(self, closed: list[Values], time: jax.Array) -> jax.Array:
        return self.tree.unflatten(closed)(time)


class _Traced(eqx.Module):
    jaxpr: Any = eqx.field(static=True)

    def __call__(self, closed: list[Values], time: jax.Array) -> jax.Array:
        return jax.core.eval_jaxpr(self.jaxpr, closed, time)[0]
