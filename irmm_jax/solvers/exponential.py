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
from .sparse import monomials, sum_products, with_zero

Panels = list[jax.Array]  # each of shape (columns, rows, members)

# Whatever the gas, the rates of the lifted system are real and lie in this interval: Ω⁴ decays
# fastest, and divergent cumulants grow slowly in a cooling frame.
_RATES = (-16 / 3, 1 / 5)

# The terms that reach about rounding error, for steps up to each length. A term costs far less
# than a squaring, so a chain takes the longest step. The vector series suits the shortest.
_MATRIX_TERMS = {"float64": {1 / 4: 12, 1: 18, 2: 23}, "float32": {1 / 4: 7, 1: 11}}
_VECTOR_TERMS = {"float64": 14, "float32": 9}

# Over steps shorter than this the panels hold exp(Kh) - 1, so that slow rates keep their digits.
_NEAR_IDENTITY = 4.0


class Plan(NamedTuple):
    """How to reach the times. It is the same for every member."""

    step: jax.Array  # h
    polynomial: jax.Array  # exp(z) - 1 over the range of hK, lowest power first
    degree: jax.Array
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
    shortest, *_, longest = _MATRIX_TERMS[times.dtype.name]
    pieces = jnp.min(jnp.where(spacing <= longest * worth, worth, worth[-1]))
    step = jnp.where(chained, spacing / pieces, shortest)
    steps = jnp.where(chained, pieces * np.sign(index), jnp.round(fixed / shortest))
    uses = jnp.floor(steps[None] / worth[:, None]) % 2 == 1
    lengths, degrees = np.array(list(_MATRIX_TERMS[times.dtype.name].items())).T
    choice = jnp.sum(step > lengths[:-1].astype(times.dtype))
    return Plan(
        step=step,
        polynomial=jnp.asarray(_polynomials(times.dtype))[choice],
        degree=jnp.asarray(degrees, int)[choice],
        chained=chained,
        remainders=times - steps * step,
        levels=jnp.sum(steps[-1] >= worth),
        units=(step * worth < _NEAR_IDENTITY).astype(times.dtype),
        counts=uses.sum(1),
        users=jnp.argsort(~uses, axis=1, stable=True),
        feasible=fixed[-1] < shortest * worth[-1],
    )


def propagate(system: Lifted, generator: jax.Array, start: jax.Array, plan: Plan) -> jax.Array:
    """The single moments with shape (times, moments, members), from the entries of K."""
    generator = with_zero(generator)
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

    panels = [_short_step(system, panel, generator, plan) for panel in system.panels]
    return lax.fori_loop(0, plan.levels, use_power, (panels, moments))[1]


@cache
def _polynomials(dtype: np.dtype) -> np.ndarray:
    """exp(z) - 1 for each length of step. Fitting at Chebyshev points takes fewer terms than Taylor."""
    table = _MATRIX_TERMS[dtype.name]
    polynomials = np.zeros((len(table), max(table.values()) + 1), dtype)
    for row, (step, degree) in zip(polynomials, table.items(), strict=True):
        # Only what follows z + z²/2 is fitted, so that slow rates come out exact.
        fitted = Chebyshev.interpolate(_taylor_remainder, degree - 3, step * np.array(_RATES))
        row[1 : degree + 1] = [1, 1 / 2, *fitted.convert(kind=Polynomial).coef]
    return polynomials


def _taylor_remainder(z: np.ndarray) -> np.ndarray:
    """(exp(z) - 1 - z - z²/2)/z³, as the integral that has no cancellation."""
    x, weight = leggauss(24)
    return np.exp(np.outer(z, (1 - x) / 2)) @ (weight * (1 + x) ** 2) / 16


def _short_step(system: Lifted, panel: Panel, generator: jax.Array, plan: Plan) -> jax.Array:
    """A panel of exp(Kh) - 1, by Horner's rule."""
    sums, identity = panel.product_with(system.in_generator), _identity(panel, generator)

    def add_term(k: jax.Array, x: jax.Array) -> jax.Array:
        constant = plan.polynomial[plan.degree - 1 - k]
        return plan.step * sum_products(sums, x, generator[:, None]) + constant * identity

    shape = (*identity.shape[:2], generator.shape[1])
    leading = jnp.broadcast_to(plan.polynomial[plan.degree] * identity, shape)
    return lax.fori_loop(0, plan.degree, add_term, leading)


def _vector_series(
    system: Lifted, generator: jax.Array, start: jax.Array, durations: jax.Array
) -> jax.Array:
    """exp(Kδ) z for each δ. The vectors Kⁿz/n! are shared by all of them."""
    unknowns, entries = system.unknowns, system.in_generator
    sums = [
        [(n, entries[i, j]) for n, j in enumerate(unknowns) if (i, j) in entries] for i in unknowns
    ]

    def next_term(term: jax.Array, scale: jax.Array) -> tuple[jax.Array, jax.Array]:
        return scale * sum_products(sums, term, generator), term[: len(start)]

    vector = monomials([[system.moments.index(name) for name in z] for z in unknowns], start)
    orders = np.arange(1, _VECTOR_TERMS[start.dtype.name] + 1, dtype=start.dtype)
    _, series = lax.scan(next_term, vector, 1 / orders)
    # The times are the middle axis, so that the terms stay in registers while they are used.
    result = series[-1][:, None]
    for n in reversed(range(len(orders) - 1)):
        result = series[n][:, None] + durations[None, :, None] * result
    return boundary(result).swapaxes(0, 1)


def _square(system: Lifted, panels: Panels, unit: jax.Array, next_unit: jax.Array) -> Panels:
    """Y with (X + unit)² = Y + next_unit."""
    pairs = list(zip(system.panels, panels, strict=True))
    whole = [(x + unit * _identity(panel, x)).reshape(-1, x.shape[-1]) for panel, x in pairs]
    second = boundary(with_zero(whole[0]))
    products = sum_products(list(system.products.values()), second, second)
    matrix = boundary(with_zero(*whole, products))[:, None]
    return [
        sum_products(panel.product_with(system.in_exponential), x, matrix)
        + (unit * x + (unit - next_unit) * _identity(panel, x))
        for panel, x in pairs
    ]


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
