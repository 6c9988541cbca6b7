"""Ensembles, and their derivatives of any order in either mode.

Members do not interact, so one forward pass for each input gives the whole Jacobian. A tangent is
then a plain linear combination of its columns, which JAX can transpose. Hence reverse mode goes
through loops of any length with no tape, and a failed member is simply left out of the sum.
Only where the inputs are many does reverse mode take a backward pass instead.
"""

from collections.abc import Sequence
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from ..core.arithmetic import float_type
from ..core.checks import Values, common_shape, is_traced
from ..core.polynomial import total
from .host.devices import placement
from .kernel import Direction, Results, Shared, Work
from .recording.program import STATUS
from .seam.dispatch import choose, run
from .seam.linear_map import LinearMap
from .seam.reverse import pullback

_MOST_PASSES = 32  # that are quicker than compiling a backward one


class Ensemble(NamedTuple):
    """A kernel and its inputs. The leaves of `members` broadcast together."""

    kernel: Any  # a `Kernel`, whose own attributes its maker may read
    members: Any
    shared: Shared = Shared()
    backend: str = "auto"
    unwanted: tuple[str, ...] = ()  # results that need not be computed

    def on(self, backend: str) -> "Ensemble":
        """The same, for that back end."""
        return self._replace(backend=backend)

    def solve(self) -> Results:
        """The results; open to `jit`, `vmap` and every kind of differentiation."""
        inputs = self._inputs()
        # The rule for derivatives would take a quarter of a small call's time. Inside `jit`, even
        # a constant is traced.
        solve = _solve if is_traced(inputs, jax.lax.stop_gradient(np.float32(0))) else _placed
        return solve(self._work(), self.backend, *inputs)[0]

    def values(self) -> Results:
        """The same for concrete inputs, sooner, in arrays that may be NumPy's."""
        return run(self._work(), self.backend, *self._inputs())[0]

    def jacobian(self, inputs: Sequence[Values]) -> tuple[Results, list[Results]]:
        """Those, and each member's derivatives in its own values of these leaves."""
        leaves = [id(leaf) for leaf in jax.tree.leaves(self.members)]
        places = [[n for n, leaf in enumerate(leaves) if leaf == id(x)] for x in inputs]
        directions = tuple(Direction(n) for own in places for n in own)
        results, *found = run(self._work(directions), self.backend, *self._inputs())
        columns = iter(found)  # an input may be more than one leaf
        sums = (jax.tree.map(lambda *x: total(x), *islice(columns, len(own))) for own in places)
        return results, list(sums)

    def chosen_backend(self) -> str:
        """The name of the back end that would run it."""
        return choose(self._work(), self.backend, *self._inputs())

    def _work(self, *orders: tuple[Direction, ...]) -> Work:
        return Work(self.kernel, orders, self.unwanted)

    def _inputs(self) -> tuple[Any, Shared]:
        """Strongly typed arrays in the working precision, so equal shapes share one program."""
        common_shape(inputs=self.members)
        dtype = float_type()

        def cast(x: Any) -> Any:
            x = x if isinstance(x, jax.Array) else np.asarray(x)
            return x.astype(dtype, copy=False) if _is_float(x) else x

        with np.errstate(over="ignore"):  # what float32 cannot hold is refused as infinite
            return jax.tree.map(cast, (self.members, self.shared))


def _placed(work: Work, backend: str, members: Any, shared: Shared) -> list[Results]:
    results = run(work, backend, members, shared)
    if not isinstance(status := results[0]["status"], np.ndarray):
        return results
    # For so little, `device_put` would take longer than all the rest of the call. This copies.
    if status.size == 1 and np.size(shared.times) < 1000:
        with jax.disable_jit(False):
            # Signatures are all equal, so `jit` would give back that of an earlier call.
            signature, (first, *rest) = results[0].pop("_backend"), _unchanged(results)
        return [first | {"_backend": signature}, *rest]
    return jax.device_put(results, placement(status.shape, members), may_alias=True)


_unchanged = jax.jit(lambda results: results)
_solve = jax.custom_jvp(_placed, nondiff_argnums=(0, 1))


@partial(_solve.defjvp, symbolic_zeros=True)
def _solve_jvp(work: Work, backend: str, primals: Any, tangents: Any) -> tuple[Any, Any]:
    given = _nonzero(tangents)
    moving, own = tuple(given), len(jax.tree.leaves(primals[0]))
    passes = sum(1 if n < own else x.size for n, x in given.items())
    many = passes - np.size(primals[1].times) > _MOST_PASSES and not work.orders
    if many and work.kernel.is_reversible(primals[0]) and _is_on_one_device(primals):
        results = _solve(work, backend, *primals)
        sums = iter(_either_way(work, backend, primals, results[0], given))
    else:
        results, found = _forward(work, backend, primals, moving, list(given.values()))
        sums = iter(found)
    return results, jax.tree.map(
        lambda x: next(sums) if _is_float(x) else zero_from_primal(x, symbolic_zeros=True), results
    )


def _forward(
    work: Work, backend: str, inputs: Any, moving: tuple[int, ...], tangents: list[jax.Array]
) -> tuple[list[Results], list[jax.Array]]:
    """The results, and the tangents of those that are floats, given those of these leaves."""
    (members, shared), directions, own, timed = inputs, [], [], []
    count = len(jax.tree.leaves(members))
    for leaf, tangent in zip(moving, tangents, strict=True):
        if leaf < count:
            directions.append(Direction(leaf))
            own.append(tangent)
        elif leaf == count and shared.times is not None:
            directions.append(Direction(0, shared=True))
            timed.append(tangent)
        else:
            directions += [Direction(leaf - count, True, k) for k in range(tangent.size)]
            timed += list(tangent.reshape(-1, 1))  # alike at all times

    entries = _solve(work.differentiated(tuple(directions)), backend, members, shared)
    count = len(work.sources)
    results, *columns = (entries[n : n + count] for n in range(0, len(entries), count))
    return results, _combine(common_shape(members=members), results, columns, own, timed)


def _either_way(
    work: Work, backend: str, inputs: Any, results: Results, given: dict[int, jax.Array]
) -> list[jax.Array]:
    """The same tangents, from a map whose transpose is the kernel's backward pass."""
    (constants, tree), moving = jax.tree.flatten((inputs, results)), tuple(given)

    def forward(constants: list[Any], tangents: list[Any]) -> list[Any]:
        return _forward(work, backend, jax.tree.unflatten(tree, constants)[0], moving, tangents)[1]

    def backward(constants: list[Any], weights: list[Any]) -> list[Any]:
        return pullback(work.kernel, moving, *jax.tree.unflatten(tree, constants), weights)

    floats = jax.tree.leaves({name: x for name, x in results.items() if name != STATUS})
    types = tuple(jax.core.ShapedArray(x.shape, x.dtype) for x in floats)
    return LinearMap(forward, backward, types)(constants, list(given.values()))


def _is_on_one_device(inputs: Any) -> bool:
    return all(jax.typeof(x).sharding.mesh.empty for x in jax.tree.leaves(inputs))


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


def _nonzero(tangents: Any) -> dict[int, jax.Array]:
    leaves = enumerate(jax.tree.leaves(tangents))
    return {n: x for n, x in leaves if not isinstance(x, SymbolicZero) and _is_float(x)}


def _is_float(x: Any) -> bool:
    return x.dtype.kind == "f"
