"""Ensembles, and their derivatives of any order in either mode.

Members do not interact, so one forward pass for each input gives the whole Jacobian. A tangent is
then a plain linear combination of its columns, which JAX can transpose. Hence reverse mode goes
through loops of any length with no tape, and a failed member is simply left out of the sum.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from ..model.checks import Values, common_shape, float_type
from ..model.polynomial import total
from .backend import Sizes
from .blocks import Kernel
from .dispatch import run
from .tangents import float_tangents, jvp_floats


class Shared(NamedTuple):
    """What all members have in common."""

    # A result with an axis after the members' depends there on one time each; any other result
    # depends on the last time alone.
    times: Values = None
    values: Any = None


class Ensemble(NamedTuple):
    """A kernel and its inputs. The leaves of `members` broadcast together."""

    kernel: Any  # a `Kernel`, whose own attributes its maker may read
    members: Any
    shared: Shared = Shared()

    def solve(self) -> Any:
        """The results; open to `jit`, `vmap` and every kind of differentiation."""
        common_shape(inputs=self.members)
        return _solve(self.kernel, *_cast((self.members, self.shared)))

    def jacobian(self, inputs: Sequence[Values]) -> tuple[Any, list[Any]]:
        """The results, and each member's derivatives in its own values of these leaves.

        This is for concrete inputs, and the arrays may be NumPy's.
        """
        leaves = [id(leaf) for leaf in jax.tree.leaves(self.members)]
        directions = tuple(_Direction(leaves.index(id(leaf))) for leaf in inputs)
        members, shared = _cast((self.members, self.shared))
        return run(_Derivative(self.kernel, directions), members, shared, as_jax=False)


class _Direction(NamedTuple):
    """An input to vary: a leaf of the members or of what they share, whole or in one element."""

    leaf: int
    shared: bool = False
    element: int | None = None


@dataclass(frozen=True)
class _Derivative(Kernel):
    """The kernel that gives another's results and their derivatives along some directions."""

    kernel: Any
    directions: tuple[_Direction, ...]

    @property
    def sizes(self) -> Sizes:
        block, blocks, large_block = self.kernel.sizes
        return Sizes(block, max(1, blocks // 4), max(1, large_block // 4))

    @property
    def tangents_share_values(self) -> bool:
        return self.kernel.tangents_share_values

    def prepare(self, shared: Shared) -> tuple[Any, Any]:
        """What the inner kernel prepares, and the derivatives of that if it varies."""
        if not any(direction.shared for direction in self.directions):
            return self.kernel.prepare(shared), None

        def displaced(steps: jax.Array) -> Any:
            return self.kernel.prepare(self._move(shared, steps, shared=True))

        def one_pass(unit: jax.Array) -> tuple[Any, Any]:
            prepared, slope = jax.jvp(displaced, (jnp.zeros_like(unit),), (unit,))
            return prepared, float_tangents(prepared, slope)

        prepared, slopes = lax.map(one_pass, jnp.eye(len(self.directions)))
        return _pick(prepared, 0), slopes

    def __call__(self, prepared: tuple[Any, Any], members: Any) -> tuple[Any, list[Any]]:
        (shared, slopes), count = prepared, len(self.directions)

        def displaced(args: tuple[jax.Array, Any]) -> Any:
            steps, moved = args
            return self.kernel(moved or shared, self._move(members, steps, shared=False))

        def one_pass(tangents: tuple[jax.Array, Any]) -> tuple[Any, Any]:
            point = jnp.zeros(count), None if slopes is None else shared
            results, column = jvp_floats(displaced, point, tangents)
            return results, float_tangents(results, column)

        if self.tangents_share_values:
            results, columns = jax.vmap(one_pass, out_axes=(None, 0))((jnp.eye(count), slopes))
        else:
            results, columns = lax.map(one_pass, (jnp.eye(count), slopes))
            results = _pick(results, 0)
        return results, [_pick(columns, k) for k in range(count)]

    def _move(self, inputs: Any, steps: jax.Array, shared: bool) -> Any:
        """The shared inputs or the members' own, displaced along their directions."""
        leaves = jax.tree.leaves(inputs)
        for step, direction in zip(steps, self.directions, strict=True):
            if direction.shared == shared:
                x = leaves[direction.leaf]
                if direction.element is not None:
                    step = step * (np.arange(x.size) == direction.element).reshape(x.shape)
                leaves[direction.leaf] = x + step
        return jax.tree.unflatten(jax.tree.structure(inputs), leaves)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(kernel: Kernel, members: Any, shared: Shared) -> Any:
    return run(kernel, members, shared)


@partial(_solve.defjvp, symbolic_zeros=True)
def _solve_jvp(kernel: Kernel, primals: Any, tangents: Any) -> tuple[Any, Any]:
    members, shared = primals
    directions, own, timed = [], [], []
    for leaf, tangent in _nonzero(tangents[0]):
        directions.append(_Direction(leaf))
        own.append(tangent)
    for leaf, tangent in _nonzero(tangents[1]):
        if leaf == 0 and shared.times is not None:
            directions.append(_Direction(leaf, shared=True))
            timed.append(tangent)
        else:
            directions += [_Direction(leaf, True, element) for element in range(tangent.size)]
            timed += list(tangent.reshape(-1, 1))  # alike at all times

    derivative = _Derivative(kernel, tuple(directions))
    results, columns = _solve(derivative, members, shared)
    sums = iter(_combine(common_shape(members=members), results, columns, own, timed))
    return results, jax.tree.map(
        lambda x: next(sums) if _is_float(x) else np.zeros(x.shape, jax.dtypes.float0), results
    )


@partial(jax.jit, static_argnums=0)
def _combine(
    shape: tuple[int, ...], results: Any, columns: Any, own: Any, timed: Any
) -> list[jax.Array]:
    """The tangent of each floating-point result, from those of the members' and shared inputs."""
    sums = []
    values = [x for x in jax.tree.leaves(results) if _is_float(x)]
    for value, *slopes in zip(values, *map(jax.tree.leaves, columns), strict=True):
        in_time, known = value.ndim > len(shape), jnp.isfinite(value)
        weights = [t[..., None] if in_time else t for t in own]
        weights += [t if in_time else t[-1] for t in timed]
        # One mask keeps out a failed member's slopes, and the other its cotangents.
        terms = (
            jnp.where(known, slope, 0.0) * jnp.broadcast_to(weight, slope.shape)
            for slope, weight in zip(slopes, weights, strict=True)
        )
        sums.append(jnp.where(known, total(terms), 0.0))
    return sums


def _nonzero(tangents: Any) -> list[tuple[int, jax.Array]]:
    leaves = enumerate(jax.tree.leaves(tangents))
    return [(n, x) for n, x in leaves if not isinstance(x, SymbolicZero) and _is_float(x)]


def _pick(tree: Any, index: int) -> Any:
    return jax.tree.map(lambda x: x[index], tree)


def _is_float(x: Any) -> bool:
    return jnp.issubdtype(x.dtype, jnp.floating)


def _cast(tree: Any) -> Any:
    """Strongly typed arrays in the working precision, so that equal shapes share one program."""

    def cast(x: Any) -> Any:
        x = x if isinstance(x, jax.Array) else np.asarray(x)
        with np.errstate(over="ignore"):  # what float32 cannot hold is refused as infinite
            return x.astype(float_type(), copy=False) if _is_float(x) else x

    return jax.tree.map(cast, tree)
