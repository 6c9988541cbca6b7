"""Random small kernels give on every back end what plain Python gives.

A kernel is a tree of operations. `_plain` walks it with Python's own `if` and `while`, on numbers
that carry a derivative; `_recorded` walks it with the library's arithmetic.
"""

import operator
import random
from dataclasses import dataclass

import jax
import numpy as np
import pytest

from irmm_jax.backends.ensemble import Ensemble
from irmm_jax.backends.kernel import Kernel
from irmm_jax.backends.tracing import loops
from irmm_jax.core import arithmetic

# Each function, and its derivative.
_FUNCTIONS = {
    "sqrt": (np.sqrt, lambda x: 0.5 / np.sqrt(x)),
    "exp": (np.exp, np.exp),
    "log": (np.log, lambda x: 1 / x),
    "sin": (np.sin, np.cos),
    "cos": (np.cos, lambda x: -np.sin(x)),
    "floor": (np.floor, lambda x: 0.0),
    "absolute": (np.abs, np.sign),
    "negative": (np.negative, lambda x: -1.0),
}
_OPERATORS = {
    operator.add: lambda x, dx, y, dy: dx + dy,
    operator.sub: lambda x, dx, y, dy: dx - dy,
    operator.mul: lambda x, dx, y, dy: dx * y + x * dy,
    operator.truediv: lambda x, dx, y, dy: (dx * y - x * dy) / y**2,
}
_MEMBERS, _KERNELS = 11, 6  # no multiple of a vector's lanes; and several trees to a program


def _tree(rng, names, depth):
    """A random expression in so many variables. A loop's body has one more: its carry."""
    if depth == 0:
        return ("variable", rng.randrange(names))
    kind = rng.choice(["function", "operator", "operator", "shift", "where", "when", "loop"])

    def branch(more=0):
        return _tree(rng, names + more, rng.randrange(depth // 2, depth))

    def condition():
        return rng.choice([operator.lt, operator.ge]), branch(), rng.uniform(-1, 1)

    if kind == "function":
        return kind, rng.choice(list(_FUNCTIONS)), branch()
    if kind == "operator":
        # The recorder takes x - x as 0, even where x is NaN, so the two sides are kept apart.
        return kind, rng.choice(list(_OPERATORS)), branch(), ("shift", rng.uniform(1, 2), branch())
    if kind == "shift":
        return kind, rng.uniform(-2, 2), branch()
    if kind == "where":
        return kind, condition(), branch(), branch()
    if kind == "when":
        return kind, condition(), branch(1), branch()
    return (*rng.choice([("repeat", branch()), ("fold", rng.randrange(4))]), branch(1), branch())


def _plain(tree, variables):
    """The value and the derivative of a tree, for variables that are such pairs."""

    def holds(compare, tree, limit):
        return compare(_plain(tree, variables)[0], limit)

    match tree:
        case "variable", n:
            return variables[n]
        case "function", name, inner:
            (x, dx), (function, slope) = _plain(inner, variables), _FUNCTIONS[name]
            return function(x), slope(x) * dx
        case "operator", function, left, right:
            (x, dx), (y, dy) = _plain(left, variables), _plain(right, variables)
            return function(x, y), _OPERATORS[function](x, dx, y, dy)
        case "shift", number, inner:
            x, dx = _plain(inner, variables)
            return x + number, dx
        case "where", condition, yes, no:
            return _plain(yes if holds(*condition) else no, variables)
        case "when", condition, _, _:
            turns = int(holds(*condition))
        case "fold", turns, _, _:
            pass
        case "repeat", limit, _, _:
            turns = 0
            while turns < 2 + 2 * np.sin(_plain(limit, variables)[0]):
                turns += 1
    carry = _plain(tree[3], variables)
    for _ in range(turns):
        carry = _plain(tree[2], [*variables, carry])
    return carry


def _recorded(tree, variables):
    def holds(compare, tree, limit):
        return compare(_recorded(tree, variables), limit)

    def body(carry):
        return _recorded(tree[2], [*variables, carry])

    match tree:
        case "variable", n:
            return variables[n]
        case "function", name, inner:
            return arithmetic.apply(name, _recorded(inner, variables))
        case "operator", function, left, right:
            return function(_recorded(left, variables), _recorded(right, variables))
        case "shift", number, inner:
            return _recorded(inner, variables) + number
        case "where", condition, yes, no:
            sides = _recorded(yes, variables), _recorded(no, variables)
            return arithmetic.where(holds(*condition), *sides)
        case "when", condition, _, first:
            return loops.when(holds(*condition), body, _recorded(first, variables))
        case "fold", turns, _, first:
            return loops.fold(turns, lambda _, carry: body(carry), _recorded(first, variables))
        case "repeat", limit, _, first:
            turns = 2 + 2 * arithmetic.sin(_recorded(limit, variables))
            carry = 0.0, _recorded(first, variables)
            return loops.repeat(lambda x: x[0] < turns, lambda x: (x[0] + 1, body(x[1])), carry)[1]


@dataclass(frozen=True)
class _Trees(Kernel):
    trees: tuple

    def __call__(self, shared, member):
        return {"values": [_recorded(tree, list(member)) for tree in self.trees], "status": 0}


def _expected(trees, x, y, nudge=1.0):
    """Values and derivatives in x, on the first axis; then trees, then members."""
    pairs = [[(a, 1.0), (b, 0.0)] for a, b in nudge * np.c_[x, y]]
    with np.errstate(all="ignore"):
        return np.moveaxis([[_plain(tree, own) for own in pairs] for tree in trees], -1, 0)


@pytest.mark.parametrize("backend", ["llvm", "xla"])
@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(n, marks=pytest.mark.thorough) for n in range(4, 40))]
)
def test_random_kernels_give_what_plain_python_gives(seed, backend):
    check_random_kernels(seed, backend)


def check_random_kernels(seed, backend):
    rng = random.Random(seed)
    trees = tuple(_tree(rng, 2, 4) for _ in range(_KERNELS))
    x, y = np.random.default_rng(seed).uniform(-1, 2, (2, _MEMBERS))
    x[3], y[7] = np.nan, np.nan

    def solve(x):
        return Ensemble(_Trees(trees), (x, y), backend=backend).solve()["values"]

    values, slopes = np.array(jax.jvp(solve, (x,), (np.ones_like(x),)))
    expected = _expected(trees, x, y)
    # A tree that magnifies roundings a millionfold has no digits to compare.
    stable = np.isclose(expected, _expected(trees, x, y, 1 + 1e-14), 1e-8, 1e-8, equal_nan=True)
    smooth = np.isfinite(expected).all(0) & stable.all(0)
    assert smooth.mean() > 0.3
    np.testing.assert_allclose(values[stable[0]], expected[0][stable[0]], 1e-8, 1e-8)
    np.testing.assert_allclose(slopes[smooth], expected[1][smooth], 1e-8, 1e-8)
