"""Ensembles, and their derivatives of any order in either mode.

Members do not interact, so one forward pass for each input gives the whole Jacobian. A tangent is
then a plain linear combination of its columns, which JAX can transpose. Hence reverse mode goes
through loops of any length with no tape, and a failed member is simply left out of the sum.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from ..model.arithmetic import float_type
from ..model.checks import Values, common_shape
from ..model.polynomial import total
from .devices import placement
from .dispatch import choose, run
from .kernel import Direction, Results, Shared, Work


class Ensemble(NamedTuple):
    """A kernel and its inputs. The leaves of `members` broadcast together."""

    kernel: Any  # a `Kernel`, whose own attributes its maker may read
    members: Any
    shared: Shared = Shared()
    backend: str = "auto"

    def on(self, backend: str) -> "Ensemble":
        """The same, for that back end."""
        return self._replace(backend=backend)

    def solve(self) -> Results:
        """The results; open to `jit`, `vmap` and every kind of differentiation."""
        return _solve(Work(self.kernel), self.backend, *self._inputs())[0]

    def values(self) -> Results:
        """The same for concrete inputs, sooner, in arrays that may be NumPy's."""
        return run(Work(self.kernel), self.backend, *self._inputs())[0]

    def jacobian(self, inputs: Sequence[Values]) -> tuple[Results, list[Results]]:
        """Those, and each member's derivatives in its own values of these leaves."""
        leaves = [id(leaf) for leaf in jax.tree.leaves(self.members)]
        directions = tuple(Direction(leaves.index(id(leaf))) for leaf in inputs)
        results, *columns = run(Work(self.kernel, (directions,)), self.backend, *self._inputs())
        return results, columns

    def chosen_backend(self) -> str:
        """The name of the back end that would run it."""
        return choose(Work(self.kernel), self.backend, *self._inputs())

    def _inputs(self) -> tuple[Any, Shared]:
        """Strongly typed arrays in the working precision, so equal shapes share one program."""
        common_shape(inputs=self.members)
        dtype = float_type()

        def cast(x: Any) -> Any:
            x = x if isinstance(x, jax.Array) else np.asarray(x)
            return x.astype(dtype, copy=False) if _is_float(x) else x

        with np.errstate(over="ignore"):  # what float32 cannot hold is refused as infinite
            return jax.tree.map(cast, (self.members, self.shared))


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _solve(work: Work, backend: str, members: Any, shared: Shared) -> list[Results]:
    results = run(work, backend, members, shared)
    if not isinstance(status := results[0]["status"], np.ndarray):
        return results
    return jax.device_put(results, placement(status.shape, members), may_alias=True)


@partial(_solve.defjvp, symbolic_zeros=True)
def _solve_jvp(work: Work, backend: str, primals: Any, tangents: Any) -> tuple[Any, Any]:
    members, shared = primals
    directions, own, timed = [], [], []
    for leaf, tangent in _nonzero(tangents[0]):
        directions.append(Direction(leaf))
        own.append(tangent)
    for leaf, tangent in _nonzero(tangents[1]):
        if leaf == 0 and shared.times is not None:
            directions.append(Direction(leaf, shared=True))
            timed.append(tangent)
        else:
            directions += [Direction(leaf, True, element) for element in range(tangent.size)]
            timed += list(tangent.reshape(-1, 1))  # alike at all times

    entries = _solve(work.differentiated(tuple(directions)), backend, members, shared)
    count = len(work.sources)
    results, *columns = (entries[n : n + count] for n in range(0, len(entries), count))
    sums = iter(_combine(common_shape(members=members), results, columns, own, timed))
    return results, jax.tree.map(
        lambda x: next(sums) if _is_float(x) else zero_from_primal(x, symbolic_zeros=True), results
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


def _is_float(x: Any) -> bool:
    return x.dtype.kind == "f"
