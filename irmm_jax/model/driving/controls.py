"""Any heating and forces in one form, which can be evaluated for any block of members."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, jaxprs_in_params

from ...core.arithmetic import Real, epsilon, float_type, where
from ...core.checks import Range, Values, is_traced
from ...core.polynomial import total
from .forces import FORCES
from .protocols import Rate, Schedule

Closed = dict[str, list[Values]]  # for each rate, the arrays that its function uses


class Control(eqx.Module):
    """One rate: a schedule, or a function together with each member's place in its result."""

    schedule: Schedule | None
    place: Values | None = None
    function: Callable[..., Any] | None = eqx.field(static=True, default=None)
    start: Values | None = None  # what its own clock shows when the run's shows zero

    def own_time(self, time: Real) -> Real:
        """A time of the run, on its own clock."""
        return time if self.start is None else time + self.start

    @property
    def jumps(self) -> list[Real]:
        """The times of the run at which a schedule jumps. Some may lie before its start."""
        times = self.schedule.times if self.schedule else ()
        return [time if self.start is None else time - self.start for time in times]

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
        return _pick((*self.jumps, np.inf), piece)


class Drive(eqx.Module):
    """The rates that act, by name. Every leaf holds one value for each member."""

    controls: dict[str, Control]

    @classmethod
    def of(
        cls, rates: Mapping[str, Rate], start: Values | None = None
    ) -> tuple["Drive | None", Closed]:
        """The drive, if there is any, and the values that all its members share."""
        parts = {name: _control(rates[name]) for name in sorted(rates)}
        controls = {name: replace(control, start=start) for name, (control, _) in parts.items()}
        return cls(controls) if parts else None, {name: x for name, (_, x) in parts.items()}

    @property
    def is_heated(self) -> bool:
        """Whether there is white noise, which then has both its rates."""
        return "heat_trans" in self.controls

    @property
    def forces(self) -> tuple[str, ...]:
        """The names of the forces."""
        return tuple(name for name in FORCES if name in self.controls)

    @property
    def final_rates(self) -> dict[str, Real]:
        """The rates after the last jump, if none is a function."""
        return {name: control.final_rate for name, control in self.controls.items()}

    def domain(self) -> Iterator[Range]:
        """The ranges of the scheduled rates and times."""
        for name, control in self.controls.items():
            if control.schedule is not None:
                yield from control.schedule.domain(name, _least(name))

    @property
    def jumps(self) -> list[jax.Array]:
        """The times at which any rate may jump, in no order."""
        return [time for control in self.controls.values() for time in control.jumps]

    def rates(self, closed: Closed, time: jax.Array, epoch: jax.Array) -> dict[str, jax.Array]:
        """The rates at `time`, during a stretch without jumps that began at `epoch`."""
        return {
            name: x.rate_of(total((epoch >= jump).astype(int) for jump in x.jumps))
            if x.function is None
            else call(name, x.function, x.own_time(time), x.place, *closed[name])[0]
            for name, x in self.controls.items()
        }


def call(
    name: str, function: Callable[..., Any], time: jax.Array, place: Values, *closed: Values
) -> list[Any]:
    """The rate that a function gives for a block of members, each at a time of its own."""

    def one(time: jax.Array, place: Values) -> jax.Array:
        return jnp.asarray(function(list(closed), time), time.dtype).ravel()[place.astype(int)]

    # Rounding must not carry a step past its end, where a ramp may have turned negative.
    rate = jax.vmap(one)(time * (1 - 4 * epsilon()), place)
    return [jnp.where(rate >= _least(name), rate, jnp.nan)]


def _least(name: str) -> float:
    return FORCES[name].least if name in FORCES else 0.0  # noise cannot cool


def _pick(choices: Sequence[Real], place: Real) -> Real:
    found = choices[0]
    for k, choice in enumerate(choices[1:], 1):
        found = where(place == k, choice, found)
    return found


def _control(rate: Rate) -> tuple[Control, list[Values]]:
    if isinstance(rate, Schedule):
        return Control(rate), []
    if not callable(rate):
        return Control(Schedule([], [rate])), []

    # A function may read variables that have changed since its last use, so it is traced anew.
    # The arrays that it uses become arguments, and may then change without another compilation.
    leaves, tree = jax.tree.flatten(rate)
    traced, result = jax.make_jaxpr(
        lambda leaves, time: jnp.asarray(jax.tree.unflatten(tree, leaves)(time)), return_shape=True
    )(leaves, np.zeros((), float_type()))
    place = np.arange(result.size).reshape(result.shape)
    function = _Traced(traced.jaxpr, (str(traced.jaxpr), *_inner_constants(traced.jaxpr)))
    return Control(None, place, function), [*traced.consts, *leaves]


@dataclass(frozen=True)
class _Traced:
    """Compares equal for the same operations, so that a second call compiles nothing."""

    jaxpr: Any = field(compare=False)
    content: tuple[Any, ...]

    def __call__(self, closed: list[Values], time: jax.Array) -> jax.Array:
        count = len(self.jaxpr.constvars)
        return jax.core.eval_jaxpr(self.jaxpr, closed[:count], *closed[count:], time)[0]


def _inner_constants(jaxpr: Any) -> Iterator[Any]:
    """What its text leaves out: the arrays that jitted functions inside it keep to themselves."""
    for equation in jaxpr.eqns:
        arrays = [x.val for x in equation.invars if isinstance(x, Literal)]
        arrays += [x for part in equation.params.values() for x in getattr(part, "consts", ())]
        yield from (id(x) if is_traced(x) else _bytes(x) for x in arrays)
        for inner in jaxprs_in_params(equation.params):
            yield from _inner_constants(inner)


def _bytes(x: Any) -> bytes:
    is_key = jax.dtypes.issubdtype(jax.typeof(x).dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(x) if is_key else x).tobytes()
