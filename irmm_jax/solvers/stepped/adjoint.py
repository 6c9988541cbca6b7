"""The scaled equations through `diffeqsolve`, whose adjoint gives a gradient in one pass.

The backward pass repeats the forward one's steps, which would be too long for derivatives where
the values hardly change, as in a steady state. So two more unknowns share in choosing them: one
that turns once in a few collisions, and one that follows a change in each function's parameters.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...backends.kernel import Results, Shared
from ...core.arithmetic import Real, epsilon
from ...model.driving.controls import Control
from ..members import Members, report
from .equations import Parameters, ScaledEquations
from .maxwell import MaxwellEquations, Sums

_CHECKPOINTS = 64


def relax_reversibly(
    equations: ScaledEquations, shared: Shared, member: Members, found: Results
) -> Results:
    """One member's results, up to the last time at which those that were `found` are known."""
    times = shared.times
    start, p, valid = equations.set_up(member, shared.values, np.True_)
    assert p.drive is not None
    schedules = {name: x for name, x in p.drive.controls.items() if x.schedule is not None}

    # Stretches end at each time and at each jump.
    reached = jnp.where(jnp.isfinite(found["series"]["temp_trans"]), times, 0.0)
    jumps = [jnp.array(x.jumps, times.dtype) for x in schedules.values()]
    stops = jnp.concatenate([times, *jumps])
    order = jnp.argsort(lax.stop_gradient(stops))
    end = lax.stop_gradient(reached.max())
    stops = jnp.where(stops < 0, 0.0, jnp.where(stops > end, end, stops))[order]
    counts = np.array([x.size for x in (times, *jumps)])
    owner = jnp.repeat(np.arange(len(counts)), counts)[order]
    rates = {
        name: jnp.array(x.schedule.rates)[jnp.cumsum(owner == k) - (owner == k)]  # type: ignore[union-attr]
        for k, (name, x) in enumerate(schedules.items(), 1)
    }

    stretches = jnp.concatenate([jnp.zeros(1, stops.dtype), stops[:-1]]), stops, rates
    if isinstance(equations, MaxwellEquations):
        equations = _OnArrays(**vars(equations))
    ys = lax.scan(partial(_stretch, equations, p), jnp.stack(start.y), stretches)[1]
    ys = ys[jnp.argsort(order)[: len(times)]]
    series = equations.outputs(member, equations.snapshot(list(ys.T), p))
    last = {name: x[-1] for name, x in series.items()}
    return report(member, series, last, equations.snapshot(list(ys[-1]), p), valid, 0.0)


class _OnArrays(MaxwellEquations):
    """Adds up the terms by products of matrices. JAX would take half a minute over scalars."""

    def sums(self, rows: Any, value: dict[str, Real]) -> Sums:
        terms = [(name, monomial) for name, row in rows.items() for monomial in row]
        coefficients = jnp.array([rows[name][monomial] for name, monomial in terms])
        groups = [(name, self.power_of_theta(name, monomial)) for name, monomial in terms]
        factors = [[*(x for x in monomial if x in value), None, None] for _, monomial in terms]

        def choose(wanted: Sequence[Any], among: Sequence[Any], values: jax.Array) -> jax.Array:
            matrix = np.array([[x == y for x in among] for y in wanted], values.dtype)
            return jnp.matmul(matrix, values, precision="highest")

        known = jnp.array([*value.values(), 1.0], coefficients.dtype)
        first, second = (choose([x[k] for x in factors], [*value, None], known) for k in range(2))
        distinct = list(dict.fromkeys(groups))
        found: Sums = {name: {} for name in rows}
        for (name, power), x in zip(
            distinct,
            jnp.unstack(choose(distinct, groups, coefficients * first * second)),
            strict=True,
        ):
            found[name][power] = x
        return found


def _stretch(
    equations: ScaledEquations, p: Parameters, y: jax.Array, given: Any
) -> tuple[jax.Array, jax.Array]:
    """Integrate over a stretch without jumps, as the body of a `scan`."""
    (since, until, scheduled), size = given, len(y)
    controls = p.drive.controls if p.drive else {}

    def field(s: Any, z: jax.Array, _: Any) -> jax.Array:
        driven, felt = dict(scheduled), jnp.zeros_like(since)
        for name in controls.keys() - scheduled.keys():
            rate = partial(_rate, name, controls[name], since + s * (until - since))
            inputs = controls[name].numbers, p.closed[name]
            driven[name] = rate(*inputs)
            felt += _change(rate, inputs)
        rates = jnp.stack(equations.right_side(list(jnp.unstack(z[:size])), p, driven))
        frequency = lax.stop_gradient(rates[-1] if equations.physical else 1.0)
        probes = frequency * z[-2], -frequency * z[-3], lax.stop_gradient(felt)
        return (until - since) * jnp.concatenate([rates, jnp.stack(probes)])

    rtol, atol = lax.stop_gradient(p.tolerance)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        equations.stepper.reversible,
        0.0,
        1.0,
        lax.stop_gradient(1 / jnp.fmax(2 * (until - since), 1.0)),
        # From NaN the step control would never give up.
        jnp.concatenate([jnp.where(jnp.isfinite(y), y, 0.0), jnp.array([0, 1, 0], y.dtype)]),
        stepsize_controller=diffrax.PIDController(
            rtol, atol, norm=lambda x: abs(x).max(), dtmin=epsilon() ** 3, force_dtmin=False
        ),
        adjoint=diffrax.RecursiveCheckpointAdjoint(_CHECKPOINTS),
        max_steps=min(16 * equations.stepper.max_steps, 2**30),
        throw=False,
    )
    solved = (solution.result == diffrax.RESULTS.successful) & jnp.isfinite(y).all()
    y = solution.ys[0, :size] * jnp.where(solved, 1, jnp.nan)
    return y, y


def _rate(name: str, control: Control, time: jax.Array, numbers: Any, arrays: Any) -> jax.Array:
    return replace(control, numbers=numbers).rate_at(name, time, arrays)


def _change(rate: Any, inputs: Any) -> jax.Array:
    """The derivative of a rate along a direction among its inputs that favours none."""
    rng = np.random.default_rng(0)

    def moved(step: jax.Array, x: jax.Array) -> jax.Array:
        if not jnp.issubdtype(x.dtype, jnp.floating):
            return x
        return lax.stop_gradient(x) + step * rng.normal(0, x.size**-0.5, x.shape).astype(x.dtype)

    return jax.jvp(lambda step: rate(*jax.tree.map(partial(moved, step), inputs)), (0.0,), (1.0,))[
        1
    ]
