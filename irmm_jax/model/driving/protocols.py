"""Heating and drag, at rates that are constant, piecewise constant or functions of time."""

import inspect
import math
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from itertools import pairwise

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from ...core.checks import Range, Values, as_real, common_shape, namespace, require, require_type
from .forces import FORCES

CLOCKS = ("collisions", "physical")
FEEDBACK = "for a rate that depends on the gas, solve irmm.MomentEquations with irmm.diffeqsolve"

# Up to this many, the rates of a schedule are separate numbers, which `vmap` and `jacfwd` handle
# fastest. More are one array, so that the time to compile does not grow with their number.
_MOST_SEPARATE_RATES = 32


class Pieces(eqx.Module, Sequence):
    """The times or the rates of a long schedule: a sequence that is held in one array.

    Attributes:
        array: the entries, along its last axis. Any other axes are those of the ensemble.
    """

    array: Values

    def __len__(self) -> int:
        return self.array.shape[-1]

    def __getitem__(self, index: int | slice) -> Values:
        places = range(len(self))[index]  # which raises `IndexError`, as JAX would not
        if isinstance(places, int):
            return self.array[..., places]
        return tuple(self.array[..., k] for k in places)

    def __add__(self, other: Sequence[Values]) -> tuple[Values, ...]:
        return (*self, *other)

    def __radd__(self, other: Sequence[Values]) -> tuple[Values, ...]:
        return (*other, *self)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(np.moveaxis(self.array, -1, 0), dtype)

    def __jax_array__(self) -> jax.Array:
        return jnp.moveaxis(self.array, -1, 0)


class Schedule(eqx.Module):
    """A piecewise constant rate: `rates[0]` until `times[0]`, then `rates[1]`, and so on.

    It may have any number of pieces. The time to compile does not grow with it.

    Args:
        times: The times of the jumps, in ascending order. Each may be an array over the ensemble.
        rates: The rates before, between and after the jumps. Each may be such an array too.

    Raises:
        ValueError: If the times are out of order, or there is not one more rate than times.

    Examples:
        >>> quench = irmm.Heating(trans=irmm.Schedule(times=[5], rates=[0.5, 0.1]), rot=0)
    """

    times: Sequence[Values]
    rates: Sequence[Values]

    def __init__(self, times: Sequence[Values], rates: Sequence[Values]) -> None:
        times, rates = (x if isinstance(x, Sized) else list(x) for x in (times, rates))
        if len(rates) != len(times) + 1:
            raise ValueError(
                f"a schedule with {len(times)} times needs {len(times) + 1} rates, not {len(rates)}"
            )
        if len(rates) > _MOST_SEPARATE_RATES:
            self.times = _as_pieces("times", times)
            self.rates = _as_pieces("rates", rates)
            shapes = {x: np.empty(getattr(self, x).array.shape[:-1]) for x in ("times", "rates")}
            common_shape(**shapes)
        else:
            self.times = tuple(as_real("times", time) for time in times)
            self.rates = tuple(as_real("rates", rate) for rate in rates)
            common_shape(schedule=self)
        require(self.domain("a rate of the schedule", -math.inf))

    def domain(self, name: str, least: float) -> Iterator[Range]:
        """Yield the valid ranges of the rates and the times."""
        return domain_of_schedule(self.times, self.rates, name, least)

    def at(self, time: Values) -> Values:
        """Return the rate at a time. At a jump, that is the rate after it."""
        times, rates = (_as_pieces("", x).array for x in (self.times or [math.inf], self.rates))
        xp = namespace(times, rates, time)
        jumps = (xp.asarray(time)[..., None] >= times).sum(-1)
        return xp.where(jumps[..., None] == np.arange(len(self.rates)), rates, 0).sum(-1)


def domain_of_schedule(
    times: Sequence[Values], rates: Sequence[Values], name: str, least: float
) -> Iterator[Range]:
    """Yield the valid ranges of a schedule. Those of `Pieces` have a last axis over the pieces."""
    pairs: Iterable[tuple[Values, Values]]
    if isinstance(times, Pieces) and isinstance(rates, Pieces):
        pairs = [(0.0, times.array[..., :1]), (times.array[..., :-1], times.array[..., 1:])]
        rates = [rates.array]
    else:
        pairs = pairwise((0.0, *times))
    yield from (Range(name, rate, least) for rate in rates)
    for earlier, time in pairs:
        yield Range("a time of the schedule", time, earlier, reason="times must increase")


def _as_pieces(name: str, entries: Sequence[Values]) -> Pieces:
    """Validate the times or the rates of a long schedule, and put them into one array."""
    if isinstance(entries, Pieces):
        return entries
    if hasattr(entries, "shape") or all(isinstance(x, int | float) for x in entries):
        array = as_real(name, entries)
        xp = namespace(array)
        return Pieces(xp.moveaxis(xp.asarray(array), 0, -1))
    arrays = [as_real(name, x) for x in entries]
    shape = common_shape(**{name: arrays})
    xp = namespace(arrays)
    return Pieces(xp.stack([xp.broadcast_to(x, shape) for x in arrays], -1))


Rate = Values | Schedule | Callable[[jax.Array], jax.Array]


class Heating(eqx.Module):
    """White noise that raises T_t and T_r at given rates, per unit time on the run's clock.

    The solver locates the jumps and kinks of a function of time, and steps exactly to them.

    Args:
        trans: The contribution to dT_t/dt: a number, an array over the ensemble, a `Schedule`, or a
            JAX function of time.
        rot: The contribution to dT_r/dt, in any of the same forms.

    Raises:
        ValueError: If a concrete rate is negative or not finite.

    Examples:
        >>> heating = irmm.Heating(trans=lambda t: 0.2 + 0.1 * jnp.sin(t), rot=0.05)
    """

    trans: Rate
    rot: Rate

    def __init__(self, trans: Rate = 0.0, rot: Rate = 0.0) -> None:
        self.trans = _as_rate("heating trans", trans)
        self.rot = _as_rate("heating rot", rot)

    @property
    def is_constant(self) -> bool:
        """Whether neither rate depends on time."""
        return not (varies(self.trans) or varies(self.rot))


class Drag(eqx.Module):
    """The forces dV/dt = -trans·V and dω/dt = -rot·ω, per unit time on the run's clock.

    With heating, the gas is a suspension in a bath, and without collisions it would reach T_t =
    heating.trans/(2·drag.trans).

    Args:
        trans: The damping rate of the velocity: a number, an array over the ensemble, a `Schedule`,
            or a JAX function of time.
        rot: The damping rate of the spin, in any of the same forms.

    Raises:
        ValueError: If a concrete rate is negative or not finite.

    Examples:
        >>> bath = dict(heating=irmm.Heating(0.2, 0.1), drag=irmm.Drag(0.1, 0.05))
        >>> print(f"{irmm.steady_state(irmm.Gas(1, 1), **bath).temp_trans:.3f}")
        1.000
    """

    trans: Rate
    rot: Rate

    def __init__(self, trans: Rate = 0.0, rot: Rate = 0.0) -> None:
        self.trans = _as_rate("drag trans", trans)
        self.rot = _as_rate("drag rot", rot)


def rates_of(
    heating: Heating | None = None, drag: Drag | None = None, **forces: Rate | None
) -> dict[str, Rate]:
    """Return the active rates by name. A force whose rate is the Python number 0 is omitted."""
    named_rates = {
        name: _as_rate(name, rate, FORCES[name].least)
        for name, rate in forces.items()
        if not (rate is None or (type(rate) in (int, float) and rate == 0))
    }
    if heating is not None:
        require_type("heating", heating, Heating)
        named_rates |= {"heat_trans": heating.trans, "heat_rot": heating.rot}
    if drag is not None:
        require_type("drag", drag, Drag)
        named_rates |= {"drag_trans": drag.trans, "drag_rot": drag.rot}
    return named_rates


def varies(rate: Rate | None) -> bool:
    """Return whether a rate depends on time."""
    return callable(rate) or isinstance(rate, Schedule)


def _takes_one_argument(function: Callable) -> bool:
    """Return whether a function can be called with the time alone, as far as can be told."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return True
    try:
        signature.bind(0.0)
    except TypeError:
        return False
    return True


def _as_rate(name: str, rate: Rate, least: float = 0.0) -> Rate:
    """Validate a rate, and convert it to an array or a pytree."""
    if isinstance(rate, Schedule):
        require(rate.domain(name, least))
    elif not callable(rate):
        require([Range(name, rate := as_real(name, rate), least)])
    elif not _takes_one_argument(rate):
        raise TypeError(f"{name} must be a function of the time alone; {FEEDBACK}")
    elif not isinstance(rate, jax.tree_util.Partial):
        return jax.tree_util.Partial(rate)  # a pytree, so that it can cross `jit`
    return rate
