"""exp(Kτ) z for a block of lifted systems at many times, by scaling and squaring.

A polynomial gives the exponential over a short step h, and squaring gives it over 2h, 4h and so
on. Evenly spaced times need one of these powers, applied again and again. Any other time is
n·h + δ: a Taylor series on the vector covers δ, and the binary digits of n choose the powers.
Nothing divides by a difference of rates, so coinciding rates are no special case.
"""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial import Chebyshev, Polynomial
from numpy.polynomial.legendre import leggauss

from ..model.polynomial import product, total
from .fusion import boundary
from .lifted import Lifted, Panel
from .sparse import monomials, multiply, sum_products

Panels = list[jax.Array]  # each of shape (columns, rows, members)

# Whatever the gas, the rates of the lifted system are real and lie in this interval: Ω⁴ decays
# fastest, and divergent cumulants grow slowly in a cooling frame.
_RATES = (-16 / 3, 1 / 5)
_LONGEST_STEP = 1 / 4
# The terms that reach about rounding error, in the matrix polynomial and in the vector series.
TERMS = {"float64": (12, 14), "float32": (7, 9)}

# Over steps shorter than this the panels hold exp(Kh) - 1, so that slow rates keep their digits.
_NEAR_IDENTITY = 4.0


class Plan(NamedTuple):
    """How to reach the times. It is the same for every member."""

    step: jax.Array  # h
    chained: jax.Array  # whether each time starts from the one before it
    remainders: jax.Array  # δ for each time
    levels: jax.Array  # how many powers are needed
    units: jax.Array  # for each power, 1 if its panels leave out the identity and 0 if not
    counts: jax.Array  # for each power, how many times use it
    users: jax.Array  # for each power, those times first
    feasible: jax.Array  # false if rounding would swamp so many squarings


def make_plan(times: jax.Array) -> Plan:
    """Decompose the times."""
    precision = jnp.finfo(times.dtype)
    fixed, index = lax.stop_gradient(times), np.arange(times.size, dtype=times.dtype)
    spacing = fixed[-1] / max(times.size - 1, 1)
    even = jnp.all(abs(fixed - index * spacing) <= 4 * precision.eps * fixed) & (spacing > 0)
    # A chain cannot tell how each result depends on its own time.
    chained = even & (_is_differentiated(times) == 0)

    worth = 2.0 ** np.arange(precision.nmant - 6, dtype=times.dtype)
    pieces = jnp.min(jnp.where(spacing <= _LONGEST_STEP * worth, worth, worth[-1]))
    step = jnp.where(chained, spacing / pieces, _LONGEST_STEP)
    steps = jnp.where(chained, pieces * np.sign(index), jnp.round(fixed / _LONGEST_STEP))
    uses = jnp.floor(steps[None] / worth[:, None]) % 2 == 1
    return Plan(
        step=step,
        chained=chained,
        remainders=times - steps * step,
        levels=jnp.sum(steps[-1] >= worth),
        units=(step * worth < _NEAR_IDENTITY).astype(times.dtype),
        counts=uses.sum(1),
        users=jnp.argsort(~uses, axis=1, stable=True),
        feasible=fixed[-1] < _LONGEST_STEP * worth[-1],
    )


def propagate(system: Lifted, generator: jax.Array, start: jax.Array, plan: Plan) -> jax.Array:
    """The single moments with shape (times, moments, members), from the entries of K."""
    generator = boundary(generator)
    moments = lax.cond(
        plan.chained,
        lambda: jnp.broadcast_to(start, (plan.remainders.size, *start.shape)),
        lambda: _vector_series(system, generator, start, plan.remainders),
    )

    def use_power(level: jax.Array, carry: tuple[Panels, jax.Array]) -> tuple[Panels, jax.Array]:
        panels, moments = carry
        unit = plan.units[level]

        def advance(i: jax.Array, moments: jax.Array) -> jax.Array:
            k = plan.users[level, i]
            before = lax.dynamic_index_in_dim(moments, k - plan.chained.astype(k.dtype), 0, False)
            after = _apply(system, panels, unit, boundary(before))
            return lax.dynamic_update_index_in_dim(moments, boundary(after), k, 0)

        moments = lax.fori_loop(0, plan.counts[level], advance, moments)
        panels = lax.cond(
            level + 1 < plan.levels,
            lambda: _square(system, panels, unit, plan.units[level + 1]),
            lambda: panels,
        )
        return panels, moments

    scaled = boundary(plan.step * generator)[:, None]
    panels = [_short_step(system, panel, scaled) for panel in system.panels]
    return lax.fori_loop(0, plan.levels, use_power, (panels, moments))[1]


@cache
def _polynomial(dtype: np.dtype) -> np.ndarray:
    """exp(z) - 1, highest power first. A fit at Chebyshev points needs fewer terms than Taylor."""
    # Only what follows z + z²/2 is fitted, so that slow rates come out exact.
    domain = _LONGEST_STEP * np.array(_RATES)
    fitted = Chebyshev.interpolate(_taylor_remainder, TERMS[dtype.name][0] - 3, domain)
    return np.array([0, 1, 1 / 2, *fitted.convert(kind=Polynomial).coef][::-1], dtype)


def _taylor_remainder(z: np.ndarray) -> np.ndarray:
    """(exp(z) - 1 - z - z²/2)/z³, as the integral that has no cancellation."""
    x, weight = leggauss(24)
    return np.exp(np.outer(z, (1 - x) / 2)) @ (weight * (1 + x) ** 2) / 16


def _short_step(system: Lifted, panel: Panel, generator: jax.Array) -> jax.Array:
    """A panel of exp(Kh) - 1 by Horner's rule, from the entries of Kh."""
    sums, identity = panel.product_with(system.in_generator), _identity(panel, generator)
    constants = _polynomial(generator.dtype)

    def add_term(x: jax.Array, constant: jax.Array) -> tuple[jax.Array, None]:
        return multiply(sums, x, generator, constant * identity), None

    leading = jnp.broadcast_to(constants[0] * identity, (*identity.shape[:2], generator.shape[-1]))
    return lax.scan(add_term, leading, jnp.asarray(constants[1:]))[0]


def _vector_series(
    system: Lifted, generator: jax.Array, start: jax.Array, durations: jax.Array
) -> jax.Array:
    """exp(Kδ) z for each δ. The vectors Kⁿz are shared by all of them."""
    unknowns, entries = system.unknowns, system.in_generator
    sums = [
        [(n, entries[i, j]) for n, j in enumerate(unknowns) if (i, j) in entries] for i in unknowns
    ]

    def next_term(term: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        return multiply(sums, term, generator), term[: len(start)]

    vector = monomials([[system.moments.index(name) for name in z] for z in unknowns], start)
    _, series = lax.scan(next_term, vector, length=TERMS[start.dtype.name][1])
    # The times are the middle axis, so that the terms stay in registers while they are used.
    result = series[-1][:, None]
    for n in range(len(series) - 1, 0, -1):
        result = series[n - 1][:, None] + (durations / n)[None, :, None] * result
    return boundary(result).swapaxes(0, 1)


def _square(system: Lifted, panels: Panels, unit: jax.Array, next_unit: jax.Array) -> Panels:
    """Y with (X + unit)² = Y + next_unit."""
    flat = [x.reshape(-1, x.shape[-1]) for x in panels]
    second = boundary(flat[0] + unit * _identity(system.panels[0], unit).reshape(-1, 1))
    products = boundary(sum_products(list(system.products.values()), second, second))
    entries = boundary(jnp.concatenate([*flat, products]))[:, None]
    squared = []
    for panel, x in zip(system.panels, panels, strict=True):
        # The rows of the products include the identity already, so they lack X once, not twice.
        lacking = np.array([3 - len(column) for column in panel.columns], x.dtype)[:, None, None]
        plus = unit * lacking * x + (unit - next_unit) * _identity(panel, x)
        squared.append(multiply(panel.product_with(system.in_exponential), x, entries, plus))
    return squared


def _apply(system: Lifted, panels: Panels, unit: jax.Array, moments: jax.Array) -> jax.Array:
    """(X + unit) z, where z is the moments and their products."""
    value = dict(zip(system.moments, moments, strict=True))
    rows = [
        total(x[j] * product(value[f] for f in column)[None] for j, column in enumerate(p.columns))
        for p, x in zip(system.panels, panels, strict=True)
    ]
    return jnp.concatenate(boundary(rows)) + unit * moments


def _identity(panel: Panel, like: jax.Array) -> np.ndarray:
    ones = [[[(name,) == column] for name in panel.rows] for column in panel.columns]
    return np.array(ones, like.dtype)


@jax.custom_jvp
def _is_differentiated(x: jax.Array) -> jax.Array:
    """1 if a derivative in `x` is being taken, else 0."""
    return jnp.zeros((), x.dtype)


_is_differentiated.defjvp(lambda x, _: (jnp.ones((), x[0].dtype), jnp.zeros((), x[0].dtype)))
