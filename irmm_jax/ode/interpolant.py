"""Dense output for Dopri8, derived from the order conditions of Runge-Kutta methods.

Diffrax's own interpolant has order five, and its error is a thousand times the step's. Two further
stages give order six, and leave so little of the terms of order seven that the error is about that
of the step's own estimate.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax
import numpy as np
from scipy.linalg import null_space, pinv

from ..frontend.interpreter import Operand
from ..frontend.routines import Evaluation, Inputs
from ..frontend.unrolling import unroll

DEGREE = 7
_POINTS = (1 - np.cos(np.pi * np.arange(1, DEGREE + 1) / DEGREE)) / 2  # Chebyshev's, without zero

_EXTRA_STAGES = (0.3, 5), (0.7, 6)  # the node and the order of each
_UNUSED = slice(1, 5)  # stages of low order, which Dopri8's solution leaves out too
# The estimate is the distance to an interpolant with one stage less. At this fraction of the step
# it follows the worst error most closely. A step is far more accurate than its own estimate, so the
# interpolant needs a margin to match it.
_ESTIMATED_AT, _MARGIN = 0.85, 6

RootedTree = tuple  # a rooted tree, as the sorted tuple of its branches


class Extension(NamedTuple):
    """A tableau with further stages. Every row holds a weight for each stage."""

    stages: np.ndarray
    error: np.ndarray  # gives an estimate of the interpolant's error
    polynomial: np.ndarray  # the rows q of y(u) - y(0) = u Σ q[j] (2u - 1)^j


def extended(stages: np.ndarray, solution: np.ndarray) -> Extension:
    """Extend Dopri8's tableau, whose last stage is the slope at the end of the step."""
    for node, order in _EXTRA_STAGES:
        shorter, stages = stages, np.pad(stages, (0, 1))
        stages[-1, :-1] = _weights(shorter, order, np.array([node]))[0]
    # The polynomial passes through Chebyshev's points, and ends at the step's own solution.
    points = _POINTS
    weights = _weights(stages, 6, points)
    weights[-1] = np.pad(solution, (0, len(_EXTRA_STAGES)))
    better, worse = (_weights(x, 6, np.array([_ESTIMATED_AT]))[0] for x in (stages, shorter))
    error = _MARGIN * (better - np.pad(worse, (0, 1)))
    return Extension(stages, error, _through(weights))


def _through(weights: np.ndarray) -> np.ndarray:
    """Return the rows of the polynomial that has these weights at `_POINTS`."""
    return np.linalg.solve(np.vander(2 * _POINTS - 1, increasing=True), weights / _POINTS[:, None])


def polynomial_of(weights_at: Callable[[jax.Array], jax.Array]) -> np.ndarray:
    """Return the rows of an interpolant, given its weights as a JAX function of the fraction.

    One that is no polynomial of at most `DEGREE` is replaced by the one that agrees at `_POINTS`.
    """
    with jax.enable_x64(True):
        routine, inputs = unroll(jax.make_jaxpr(weights_at)(0.0), most_steps=100_000)
        numbers = {n: np.ravel(x)[k] for n, (x, k) in enumerate(inputs) if k is not None}
        tables = {n: np.ravel(x) for n, (x, k) in enumerate(inputs) if k is None}
        evaluation = Evaluation(routine, Inputs(numbers, tables), {Operand("time"): _POINTS})
        columns = np.broadcast_arrays(_POINTS, *evaluation.results(routine.results))[1:]
    rows = _through(np.stack(columns, 1))
    rows[abs(rows) < 1e-12] = 0.0  # which are rounding
    return rows[: 1 + np.flatnonzero(rows.any(1))[-1]]


def _weights(stages: np.ndarray, order: int, points: np.ndarray) -> np.ndarray:
    """Return weights of this order at fractions of the step, minimising the next order's error."""

    @cache
    def elementary(tree: RootedTree) -> np.ndarray:
        """Return Butcher's elementary weight of each stage, times the tree's density."""
        branches = (stages @ elementary(branch) for branch in tree)
        return _size(tree) * math.prod(branches, start=np.ones(len(stages)))

    used = np.delete(np.arange(len(stages)), _UNUSED)
    exact = [tree for n in range(1, order + 1) for tree in _trees(n)]
    matrix, following = (
        np.array([elementary(x)[used] for x in trees]) for trees in (exact, _trees(order + 1))
    )
    particular = np.linalg.lstsq(matrix, [points ** _size(x) for x in exact], rcond=1e-11)[0]
    free = null_space(matrix, rcond=1e-11)
    best = pinv(following @ free, atol=1e-9) @ (points ** (order + 1) - following @ particular)
    weights = np.zeros((len(points), len(stages)))
    weights[:, used] = (particular + free @ best).T
    return weights


@cache
def _trees(size: int) -> list[RootedTree]:
    """List the rooted trees with `size` vertices."""
    if size == 1:
        return [()]
    pairs = ((x, y) for n in range(1, size) for x in _trees(size - n) for y in _trees(n))
    return sorted({tuple(sorted((*trunk, branch))) for trunk, branch in pairs})


@cache
def _size(tree: RootedTree) -> int:
    return 1 + sum(map(_size, tree))
