"""exp(Kτ) z for a block of lifted systems at many times, by scaling and squaring.

A polynomial gives the exponential over a short step h, and squaring gives it over 2h, 4h and so
on. Evenly spaced times need one of these powers, applied again and again. Any other time is
n·h + δ: a Taylor series on the vector covers δ, and the binary digits of n choose the powers.
Nothing divides by a difference of rates, so coinciding rates are no special case.
"""

import math
from functools import cache, partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial import Chebyshev, Polynomial
from numpy.polynomial.legendre import leggauss

from ..model.polynomial import product, total
from .backend import unrolls
from .fusion import boundary
from .lifted import Lifted, Panel
from .sparse import Rows, as_rows, flatten, join, monomials, multiply, shift

Panels = list[Rows]  # the columns of each panel, of shape (rows, members)
# For each panel, its moments end to end on the last axis: short rows are copied a number at a time.
Moments = list[jax.Array]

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
    squarings: jax.Array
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
        squarings=jnp.sum(steps[-1] >= worth[1:]),
        units=(step * worth < _NEAR_IDENTITY).astype(times.dtype),
        counts=uses.sum(1),
        users=jnp.argsort(~uses, axis=1, stable=True),
        feasible=fixed[-1] < _LONGEST_STEP * worth[-1],
    )


def propagate(system: Lifted, generator: Rows, start: jax.Array, plan: Plan) -> list[jax.Array]:
    """Each single moment with shape (times, members), from the entries of K."""
    count, members = plan.remainders.size, start.shape[-1]
    moments = lax.cond(
        plan.chained,
        lambda: [jnp.broadcast_to(x, (count, x.size)) for x in _by_panel(system, start)],
        lambda: _vector_series(system, generator, start, plan.remainders),
    )

    def use_power(level: jax.Array, panels: Panels, moments: Moments) -> Moments:
        def advance(i: jax.Array, moments: Moments) -> Moments:
            k = plan.users[level, i]
            before = [x[k - plan.chained.astype(k.dtype)] for x in moments]
            after = _apply(system, panels, plan.units[level], before)
            return jax.tree.map(
                partial(lax.dynamic_update_index_in_dim, index=k, axis=0), moments, after
            )

        return lax.fori_loop(0, plan.counts[level], advance, moments)

    def next_power(level: jax.Array, carry: tuple[Panels, Moments]) -> tuple[Panels, Moments]:
        squared = _square(system, carry[0], plan.units[level], plan.units[level + 1])
        return squared, use_power(level, *carry)

    panels = [_short_step(system, panel, generator, plan.step) for panel in system.panels]
    carry = lax.fori_loop(0, plan.squarings, next_power, (panels, moments))
    moments = use_power(plan.squarings, *carry)
    return [x[:, i : i + members] for x in moments for i in range(0, x.shape[1], members)]


@cache
def _polynomial(dtype: np.dtype) -> np.ndarray:
    """exp(z) - 1, lowest power first. A fit at Chebyshev points needs fewer terms than Taylor."""
    # Only what follows z + z²/2 is fitted, so that slow rates come out exact.
    domain = _LONGEST_STEP * np.array(_RATES)
    fitted = Chebyshev.interpolate(_taylor_remainder, TERMS[dtype.name][0] - 3, domain)
    return np.array([0, 1, 1 / 2, *fitted.convert(kind=Polynomial).coef], dtype)


def _taylor_remainder(z: np.ndarray) -> np.ndarray:
    """(exp(z) - 1 - z - z²/2)/z³, as the integral that has no cancellation."""
    x, weight = leggauss(24)
    return np.exp(np.outer(z, (1 - x) / 2)) @ (weight * (1 + x) ** 2) / 16


def _short_step(system: Lifted, panel: Panel, generator: Rows, step: jax.Array) -> Rows:
    """A panel of exp(Kh) - 1, by Horner's rule."""
    sums, identity = panel.product_with(system.in_generator), _identity(panel, step)
    entries = jax.tree.map(lambda x: x[..., None, :], generator)
    constants = jnp.stack([k * step**n for n, k in enumerate(_polynomial(step.dtype))])

    def add_term(x: Rows, constant: jax.Array) -> tuple[Rows, None]:
        return boundary(shift(multiply(sums, x, entries), constant, identity)), None

    shape = (*identity.shape[:2], generator[0].size)
    leading = as_rows(jnp.broadcast_to(constants[-1] * identity, shape))
    # Two terms at a time write to each other's arrays, where one would have to copy its result.
    at_once = 2 if unrolls(shape[-1]) else 1
    return lax.scan(add_term, leading, constants[-2::-1], unroll=at_once)[0]


def _vector_series(
    system: Lifted, generator: Rows, start: jax.Array, durations: jax.Array
) -> Moments:
    """exp(Kδ) z for each δ. The vectors Kⁿz/n! are shared by all of them."""
    unknowns, entries = system.unknowns, system.in_generator
    sums = [
        [(n, entries[i, j]) for n, j in enumerate(unknowns) if (i, j) in entries] for i in unknowns
    ]

    def next_term(term: Rows, weight: jax.Array) -> tuple[Rows, Moments]:
        singles = _by_panel(system, weight * jnp.asarray(term[: len(start)]))
        return boundary(multiply(sums, term, generator)), singles

    factors = [[system.moments.index(name) for name in z] for z in unknowns]
    weights = [1 / math.factorial(n) for n in range(TERMS[start.dtype.name][1])]
    _, series = lax.scan(next_term, monomials(factors, as_rows(start)), jnp.array(weights))
    return [
        reduce(lambda higher, term: term + durations[:, None] * higher, list(x[:, None])[::-1])
        for x in series
    ]


def _square(system: Lifted, panels: Panels, unit: jax.Array, next_unit: jax.Array) -> Panels:
    """Y with (X + unit)² = Y + next_unit."""
    second = flatten(boundary(shift(panels[0], unit, _identity(system.panels[0], unit))))
    products = multiply(list(system.products.values()), second, second)
    units = [jnp.broadcast_to(k * unit, second[0].shape) for k in (2, 1)]
    entries = join(*map(flatten, panels), products, units)
    squared = []
    for panel, x in zip(system.panels, panels, strict=True):
        # The rows of the products include the identity already, so they lack X once, not twice.
        sums = [
            [*pairs, (n, len(entries) - 3 + len(panel.columns[n]))]
            for n, pairs in enumerate(panel.product_with(system.in_exponential))
        ]
        squared.append(shift(multiply(sums, x, entries), unit - next_unit, _identity(panel, unit)))
    return boundary(squared)


def _apply(system: Lifted, panels: Panels, unit: jax.Array, moments: Moments) -> Moments:
    """(X + unit) z, where z is the moments at one time and their products."""
    moments = [x.reshape(len(group), -1) for x, group in zip(moments, system.groups, strict=True)]
    value = dict(zip(system.moments, (row[None] for x in moments for row in x), strict=True))
    rows = []
    for panel, x, own in zip(system.panels, panels, moments, strict=True):
        # Columns that share their first factor are summed before it multiplies them.
        shared: dict[str, list[jax.Array]] = {}
        for column, (first, *rest) in zip(x, panel.columns, strict=True):
            shared.setdefault(first, []).append(product([column, *(value[f] for f in rest)]))
        rows.append(total([unit * own, *(value[f] * total(terms) for f, terms in shared.items())]))
    return boundary([x.ravel() for x in boundary(rows)])


def _by_panel(system: Lifted, moments: jax.Array) -> Moments:
    ends = np.cumsum([len(group) for group in system.groups]) * moments.shape[-1]
    return jnp.split(boundary(boundary(moments).ravel()), ends[:-1])


def _identity(panel: Panel, like: jax.Array) -> np.ndarray:
    ones = [[[(name,) == column] for name in panel.rows] for column in panel.columns]
    return np.array(ones, like.dtype)


@jax.custom_jvp
def _is_differentiated(x: jax.Array) -> jax.Array:
    """1 if a derivative in `x` is being taken, else 0."""
    return jnp.zeros((), x.dtype)


_is_differentiated.defjvp(lambda x, _: (jnp.ones((), x[0].dtype), jnp.zeros((), x[0].dtype)))
