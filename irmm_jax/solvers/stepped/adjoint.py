"""The same flow through `diffeqsolve`, whose checkpointed adjoint gives a gradient in one pass.

The backward pass repeats the forward one's steps, which would be too long for derivatives where
the values hardly change, as in a steady state. So two more unknowns share in choosing them: one
that turns once in a few collisions, and one that follows a change in each function's parameters.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...backends.kernel import Results, Shared
from ...core.arithmetic import epsilon
from ...model.driving.controls import Control
from ..members import Members, report
from .equations import Flow, Parameters

if TYPE_CHECKING:
    from .kernels import Relaxation

_CHECKPOINTS = 64


def relax_reversibly(
    kernel: "Relaxation", shared: Shared, member: Members, found: Results
) -> Results:
    """One member's results, up to the last time at which those that were `found` are known."""
    flow, times = kernel.flow, shared.times
    start, p, valid = flow.set_up(member, shared.values, np.True_)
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
    ys = lax.scan(partial(_stretch, flow, p, _stacked(flow, p)), jnp.stack(start.y), stretches)[1]
    ys = ys[jnp.argsort(order)[: len(times)]]
    series = kernel.observe(member, flow.snapshot(list(ys.T), p))
    last = {name: x[-1] for name, x in series.items()}
    return report(member, series, last, flow.snapshot(list(ys[-1]), p), valid, 0.0)


def _stacked(flow: Flow, p: Parameters) -> Callable[..., jax.Array]:
    """`flow.rates` in a few operations on arrays. JAX would take half a minute over scalars."""
    names = [*flow.names, *(p.drive.controls if p.drive else ())]
    terms = [(name, monomial) for name, row in p.rows.items() for monomial in row]
    factors = np.array([
        ([names.index(x) for x in monomial if x in names] + [len(names)] * 2)[:2]
        for _, monomial in terms
    ])  # fmt: skip
    kinds = [flow.exchanged(*term) for term in terms]
    powers = sorted({kind for kind in kinds if kind is not None})
    coefficients = jnp.array([p.rows[name][monomial] for name, monomial in terms])

    def choosing(choices: Sequence[Any], wanted: Sequence[Any]) -> np.ndarray:
        return np.array([[x == y for x in choices] for y in wanted], coefficients.dtype)

    first, second = (choosing(range(len(names) + 1), column) for column in factors.T)
    by_kind, sums = choosing([*powers, None], kinds), choosing([x for x, _ in terms], list(p.rows))
    halves = np.array([flow.hierarchy.degrees[x] for x in flow.names], coefficients.dtype) / 2
    dot = partial(jnp.matmul, precision="highest")

    def rates(y: jax.Array, driven: dict[str, jax.Array]) -> jax.Array:
        theta, frequency, driven = flow.conditions(y[0], y[1], p, driven)
        scaled, one = y[2 : len(p.rows)], jnp.ones((), y.dtype)
        value = jnp.concatenate(
            [scaled, jnp.stack([*(driven[x] for x in names[len(scaled) :]), one])]
        )
        weights = jnp.append(frequency * theta ** np.array(powers, y.dtype), one)
        found = dot(
            sums, coefficients * dot(by_kind, weights) * dot(first, value) * dot(second, value)
        )
        logs = jnp.stack([found[0], found[1] - found[0]])
        tau = jnp.full(int(flow.physical), frequency, y.dtype)
        return jnp.concatenate([logs, found[2:] - dot(halves, found[:2]) * scaled, tau])

    return rates


def _stretch(
    flow: Flow, p: Parameters, rates_at: Callable[..., jax.Array], y: jax.Array, given: Any
) -> tuple[jax.Array, jax.Array]:
    (since, until, scheduled), size = given, len(y)
    controls = p.drive.controls if p.drive else {}

    def field(s: Any, z: jax.Array, _: Any) -> jax.Array:
        driven, felt = dict(scheduled), jnp.zeros_like(since)
        for name in controls.keys() - scheduled.keys():
            rate = partial(_rate, name, controls[name], since + s * (until - since))
            inputs = controls[name].numbers, p.closed[name]
            driven[name] = rate(*inputs)
            felt += _change(rate, inputs)
        rates = rates_at(z[:size], driven)
        frequency = lax.stop_gradient(rates[-1] if flow.physical else 1.0)
        probes = frequency * z[-2], -frequency * z[-3], lax.stop_gradient(felt)
        return (until - since) * jnp.concatenate([rates, jnp.stack(probes)])

    rtol, atol = lax.stop_gradient(p.tolerance)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        flow.stepper.reversible,
        0.0,
        1.0,
        lax.stop_gradient(1 / jnp.fmax(2 * (until - since), 1.0)),
        # From NaN the step control would never give up.
        jnp.concatenate([jnp.where(jnp.isfinite(y), y, 0.0), jnp.array([0, 1, 0], y.dtype)]),
        stepsize_controller=diffrax.PIDController(
            rtol, atol, norm=lambda x: abs(x).max(), dtmin=epsilon() ** 3, force_dtmin=False
        ),
        adjoint=diffrax.RecursiveCheckpointAdjoint(_CHECKPOINTS),
        max_steps=min(16 * flow.stepper.max_steps, 2**30),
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
