"""White-noise heating: constant, piecewise constant or any function of time."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax

from .checks import Range, Values, as_real, common_shape, require

CLOCKS = ("collisions", "physical")


class Schedule(eqx.Module):
    """A rate that is `rates[0]` until `times[0]`, then `rates[1]` until `times[1]`, and so on.

    There is one more rate than there are times. Each entry of both lists may be an array over
    the ensemble.

    >>> quench = irmm.Heating(trans=irmm.Schedule(times=[5], rates=[0.5, 0.1]), rot=0)
    """

    times: tuple[Values, ...]
    rates: tuple[Values, ...]

    def __init__(self, times: Sequence[Values], rates: Sequence[Values]) -> None:
        self.times = tuple(as_real("times", time) for time in times)
        self.rates = tuple(as_real("rates", rate) for rate in rates)
        if len(self.rates) != len(self.times) + 1:
            raise ValueError(
                f"a schedule with {len(self.times)} times needs {len(self.times) + 1} rates, "
                f"not {len(self.rates)}"
            )
        common_shape(schedule=self)
        require(self.domain("a heating rate"))

    def domain(self, name: str) -> Iterator[Range]:
        """The ranges of the entries."""
        yield from (Range(name, rate, 0) for rate in self.rates)
        for earlier, time in zip((0.0, *self.times), self.times, strict=False):
            yield Range("a time of the schedule", time, earlier, reason="times must increase")


Rate = Values | Schedule | Callable[[jax.Array], jax.Array]


class Heating(eqx.Module):
    """White noise that raises T_t and T_r at these rates, per unit of the run's clock.

    Each rate is a number, an array over the ensemble, a `Schedule`, or a JAX function of time.
    Give jumps as a `Schedule`: the solver then steps exactly to each one.

    >>> heating = irmm.Heating(trans=lambda t: 0.2 + 0.1 * jnp.sin(t), rot=0.05)
    """

    trans: Rate
    rot: Rate

    def __init__(self, trans: Rate = 0.0, rot: Rate = 0.0) -> None:
        self.trans = _as_rate("trans", trans)
        self.rot = _as_rate("rot", rot)

    @property
    def is_constant(self) -> bool:
        """Whether neither rate depends on time."""
        return not any(callable(x) or isinstance(x, Schedule) for x in (self.trans, self.rot))


def _as_rate(name: str, rate: Any) -> Rate:
    if isinstance(rate, Schedule | jax.tree_util.Partial):
        return rate
    if callable(rate):
        return jax.tree_util.Partial(rate)  # a pytree, so that it can cross `jit`
    rate = as_real(name, rate)
    require([Range(f"heating {name}", rate, 0)])
    return rate
