"""Locating an event in each member of a block.

Each member is sampled on a fixed grid to bracket the event, which Newton's method then locates by
integrating from the sample before it.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..model.checks import Range, within
from ..model.heating import Heating
from ..model.state import OUTPUTS
from ..model.status import Status, first_that_applies, only_where
from ..solvers.backend import Sizes
from ..solvers.blocks import Kernel
from ..solvers.ensemble import Shared
from ..solvers.roots import find_root
from ..solvers.series import Members, outputs_of
from .cooling import hcs
from .steady import steady_state

WATCHABLE = (*OUTPUTS, "temperature")
_SAMPLES = 200  # at horizon·(k/200)², so that they are densest where things change fastest


class Event(NamedTuple):
    """When something happens in each member, and how large it is.

    Attributes:
        time: on the run's clock; NaN where there is no such event.
        height: the output then, less its stationary value; for a crossing, the output itself.
        status: one `Status` code for each member.

    >>> event = irmm.overshoot(irmm.Gas(0.8, 0.5), irmm.State(), "theta")
    >>> print(event.time, irmm.Status(int(event.status)).name)
    nan NO_EVENT
    """

    time: jax.Array
    height: jax.Array
    status: jax.Array


class Watch(NamedTuple):
    output: Any  # its place in WATCHABLE, so that one program serves them all
    target: Any  # None for the stationary value
    tolerance: Any
    horizon: Any


class _Bracket(NamedTuple):
    """The samples between which a function rises through zero."""

    low: jax.Array
    high: jax.Array
    sign: jax.Array  # the function is this times the search's `measure`
    found: jax.Array


@dataclass(frozen=True)
class Search(Kernel):
    """The curve watched is the output less its target, or the difference of two runs."""

    flow: Any

    tangents_share_values = False
    sizes = Sizes(16, 8, 8192)

    def bracket(self, curve: jax.Array, noise: jax.Array, watch: Watch) -> _Bracket:
        """Where the event lies, from samples of shape (samples, members)."""
        raise NotImplementedError

    def measure(self, y: jax.Array, rates: Any, watch: Watch) -> jax.Array:
        """What vanishes at the event, given the unknowns and a way to get their rates."""
        return self._curve(self._outputs(y[None], watch), watch)[0]

    def __call__(self, shared: Shared, members: tuple[list[Members], Watch]) -> Event:
        runs, watch = members
        missing = jnp.zeros(watch.output.shape, jnp.int8)
        if watch.target is None:
            target, missing = self._stationary(runs[0], watch.output)
            watch = watch._replace(target=target)
        together = jax.tree.map(lambda *x: jnp.concatenate(x), *runs)  # side by side in the lanes
        y, parameters, valid = self.flow.set_up(together, shared.values)
        limits = [Range("", x, 0, open_below=True) for x in (watch.horizon, watch.tolerance)]
        valid = valid.reshape(len(runs), -1).all(0) & within(limits)
        wide = partial(jnp.tile, reps=len(runs))

        grid = (np.arange(_SAMPLES + 1, dtype=y.dtype)[:, None] / _SAMPLES) ** 2
        times = grid * lax.stop_gradient(jnp.where(valid, watch.horizon, 0.0))[None]
        ys, solved = self.flow.advance(y, parameters, wide(times[0]), wide(times))
        outputs = lax.stop_gradient(self._outputs(ys, watch))
        # Differences smaller than this are the solver's error. Temperatures have no natural scale.
        unit = jnp.where((watch.output <= 2) | (watch.output == len(OUTPUTS)), 0.0, 1.0)
        noise = 25 * runs[0].tolerance.rtol[None] * (abs(outputs).max(1) + unit[None])
        curve = self._curve(outputs, lax.stop_gradient(watch))
        bracket = lax.stop_gradient(self.bracket(curve, noise, watch))

        low, high = _at(times, bracket.low), _at(times, bracket.high)
        origin = _at(ys, wide(bracket.low))
        args = origin, parameters, low, bracket, watch

        def reach(time: jax.Array, args: Any) -> jax.Array:
            return self.flow.advance(args[0], args[1], wide(args[2]), wide(time)[None])[0][0]

        def residual(time: jax.Array, args: Any) -> jax.Array:
            y = reach(time, args)
            rates = partial(self.flow.rates, y, args[1], wide(time), wide(time))
            return args[3].sign * self.measure(y, rates, args[4])

        solved = solved.reshape(len(runs), -1).max(0)
        searching = valid & bracket.found & (solved == Status.SUCCESS)
        guess = jnp.where(searching, (low + high) / 2, jnp.nan)
        time = find_root(residual, float(jnp.finfo(y.dtype).eps) ** 0.6, args, low, high, guess)
        time = jnp.where(bracket.high == 0, only_where(searching, low), time)
        height = self._outputs(reach(time, args)[None], watch)[0, 0] - watch.target
        status = first_that_applies(
            (~valid, Status.INVALID),
            (missing != Status.SUCCESS, missing),
            (solved != Status.SUCCESS, solved),
            (~bracket.found, Status.NO_EVENT),
            (jnp.isnan(time), Status.NOT_CONVERGED),
        )
        known = status == Status.SUCCESS
        return Event(only_where(known, time), only_where(known, height), status)

    def _stationary(self, run: Members, output: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The value that the output tends to, and the status that says why if it has none."""
        state: Any
        rest: Any  # the outputs that the state lacks tend to zero
        if run.drive is None:
            state = hcs(run.gas)
            rest = only_where(state.status != Status.ARBITRARY, jnp.zeros_like(state.zeta))
        else:
            last = [heater.schedule.rates[-1] for heater in run.drive.heaters if heater.schedule]
            clock = "physical" if self.flow.physical else "collisions"
            state, rest = steady_state(run.gas, Heating(*last), clock), None
        value = lax.select_n(output, *(getattr(state, name, rest) for name in WATCHABLE))
        return value, jnp.where(jnp.isfinite(value), jnp.zeros_like(state.status), state.status)

    def _outputs(self, ys: jax.Array, watch: Watch) -> jax.Array:
        """The watched output, with shape (times, runs, members)."""
        outputs = outputs_of(self.flow.unpack(ys, None))
        outputs["temperature"] = (outputs["temp_trans"] + outputs["temp_rot"]) / 2
        choices = [outputs[name].reshape(len(ys), -1, watch.output.size) for name in WATCHABLE]
        return lax.select_n(jnp.broadcast_to(watch.output, choices[0].shape), *choices)

    def _curve(self, outputs: jax.Array, watch: Watch) -> jax.Array:
        return outputs[:, 0] - (outputs[:, 1] if outputs.shape[1] == 2 else watch.target[None])


class Settling(Search):
    def bracket(self, curve: jax.Array, noise: jax.Array, watch: Watch) -> _Bracket:
        last = _last(~(abs(curve) <= watch.tolerance[None]))
        found = last < int(_SAMPLES / 2**0.5)
        return _Bracket(jnp.maximum(last, 0), last + 1, -jnp.ones_like(curve[0]), found)

    def measure(self, y: jax.Array, rates: Any, watch: Watch) -> jax.Array:
        return abs(super().measure(y, rates, watch)) - watch.tolerance


class Overshoot(Search):
    def bracket(self, curve: jax.Array, noise: jax.Array, watch: Watch) -> _Bracket:
        start = jnp.where(abs(curve[0]) > noise[0], jnp.sign(curve[0]), 0.0)[None]
        swing = jnp.where(start == 0, abs(curve), -start * curve)
        peak = jnp.argmax(swing, axis=0)
        found = _at(swing > noise, peak) & (peak > 0) & (peak < _SAMPLES)
        sign = -jnp.sign(_at(curve, peak))
        return _Bracket(peak - 1, peak + 1, sign, found)

    def measure(self, y: jax.Array, rates: Any, watch: Watch) -> jax.Array:
        return jax.jvp(lambda y: Search.measure(self, y, rates, watch), (y,), (rates(),))[1]


class Crossing(Search):
    def bracket(self, curve: jax.Array, noise: jax.Array, watch: Watch) -> _Bracket:
        order = jnp.where(abs(curve) > noise, jnp.sign(curve), 0.0)
        start = _at(order, jnp.argmax(order != 0, axis=0))
        swapped = (order == -start[None]) & (order != 0)
        high = jnp.argmax(swapped, axis=0)
        low = _last((order == start[None]) & (_index(curve) < high[None]))
        return _Bracket(low, high, -start, swapped.any(0))


def _index(samples: jax.Array) -> jax.Array:
    return jnp.arange(len(samples))[:, None]


def _last(condition: jax.Array) -> jax.Array:
    """The last sample at which `condition` holds, or -1."""
    return jnp.where(condition, _index(condition), -1).max(0)


def _at(samples: jax.Array, index: jax.Array) -> jax.Array:
    """Each member's own sample."""
    index = jnp.expand_dims(jnp.clip(index, 0, len(samples) - 1), range(samples.ndim - 1))
    return jnp.take_along_axis(samples, index, axis=0)[0]
