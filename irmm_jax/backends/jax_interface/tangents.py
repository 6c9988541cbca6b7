"""The tangents of an ensemble's results, as a linear combination of its Jacobian's columns.

The combination is a primitive so that it can choose its own layout under `vmap`. `jacfwd` wants
the axis of its tangents last, and XLA would otherwise write the whole Jacobian twice.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

from ...core.checks import Values
from ...core.internals import (
    ShapedArray,
    define_primitive,
    instantiate_zeros,
    is_on_mesh,
    is_undefined_primal,
)
from ...core.polynomial import total
from ..llvm.cpu import combination
from .products import plainly_weighted, weighted

Arrays = list[jax.Array]


class _Form(NamedTuple):
    """The static parameters of a combination."""

    tree: PyTreeDef  # of the values, the slopes, and the two lists of weights
    ensemble_axes: int
    may_use_pallas: bool
    batch: tuple[int, ...] = ()  # the last axes of the weights and of the tangents


def combine(
    ensemble_axes: int,
    values: Arrays,
    slopes: list[Arrays],
    member_tangents: Arrays,
    timed: Arrays,
    backend: str,
) -> Arrays:
    """Return the tangent of each value, Σ slope · weight over the directions.

    A slope that is NaN has no effect where its weight is zero.

    Args:
        ensemble_axes: how many of a value's first axes run over the members. Time may follow.
        values: the results. Where one is not finite, its tangent is zero.
        slopes: for each direction, the derivative of each value.
        member_tangents: the weights of the first directions, which broadcast against the ensemble.
        timed: the weights of the others, with an entry for each time or one for all.
        backend: the one that computed the slopes.
    """
    leaves, tree = jax.tree.flatten((values, slopes, member_tangents, timed))
    return _COMBINE.bind(*leaves, form=_Form(tree, ensemble_axes, backend == "pallas"))


def _combination(
    *leaves: jax.Array, form: _Form, is_final: bool = False, zeros: jax.Array | None = None
) -> Arrays:
    """Compute the tangents.

    If they are `is_final`, JAX will not transform this any further. Any `zeros`, of the batch's
    shape, are added to the values, which makes XLA test those within the same launch.
    """
    values, slopes, member_tangents, timed = form.tree.unflatten(leaves)
    time_axis, new_axes = -1 - len(form.batch), range(-len(form.batch), 0)

    # Results of one shape share their weights, so a gradient sums over the times only once.
    @cache
    def weights_for(shape: tuple[int, ...]) -> Arrays:
        in_time = len(shape) > form.ensemble_axes
        weights = [jnp.expand_dims(x, time_axis) if in_time else x for x in member_tangents]
        weights += [x if in_time else x[-1] for x in timed]
        weights = [jnp.broadcast_to(weight, shape + form.batch) for weight in weights]
        if is_final or not in_time:
            return weights
        # This changes nothing. But in the transpose it keeps the sum over the results in one loop,
        # where XLA's library for reductions would first store each masked term.
        is_entry = jnp.expand_dims(jnp.arange(shape[-1]) >= 0, new_axes)
        return [jnp.where(jax.lax.optimization_barrier(is_entry), x, 0.0) for x in weights]

    tangents = []
    for value, *columns in zip(values, *slopes, strict=True):
        # One mask keeps out a failed member's slopes, and the other its cotangents.
        wide = jnp.expand_dims(value, new_axes)
        if zeros is not None:
            wide += jnp.broadcast_to(zeros, value.shape + form.batch)
        known = jnp.isfinite(wide)
        widened = (jnp.expand_dims(x, new_axes) for x in columns)
        pairs = zip(widened, weights_for(value.shape), strict=True)
        if is_final:
            terms = [plainly_weighted(x, w) for x, w in pairs]
        else:  # the mask also gives both factors one shape and one sharding
            shaped = jnp.broadcast_to(known, value.shape + form.batch)
            terms = [weighted(*(jnp.where(shaped, y, 0.0) for y in pair)) for pair in pairs]
        tangents.append(jnp.where(known, total(terms), 0.0))
    return tangents


_evaluate = jax.jit(_combination, static_argnames="form")


def _types(*leaves: ShapedArray, form: _Form) -> list[ShapedArray]:
    values = form.tree.unflatten(leaves)[0]
    return [x.update(shape=x.shape + form.batch) for x in values]


def _lower(
    platform: str, exporting: bool, types: Sequence[ShapedArray], *, form: _Form
) -> Callable:
    """Choose the fastest implementation for a batch of tangents on one device."""
    like, _, _, timed = form.tree.unflatten(types)
    is_batched = form.batch and not (exporting or any(map(is_on_mesh, types)))

    def lowered(*leaves: jax.Array) -> Arrays:
        values, slopes, weights, _ = form.tree.unflatten(leaves)
        is_tiled = platform == "tpu" and form.may_use_pallas
        if is_batched and is_tiled and not timed and form.ensemble_axes == 1:
            from ..pallas import combination as tiled  # importing Pallas takes a while

            if tiled.supports(values, len(slopes), *form.batch):
                return tiled.combine(
                    values,
                    slopes,
                    [jnp.broadcast_to(x, (len(values[0]), *form.batch)) for x in weights],
                )
        if is_batched and platform == "cuda":
            # XLA merges launches only if they read a common array.
            zeros = jax.lax.optimization_barrier(np.zeros(form.batch, like[0].dtype))
            return _combination(*leaves, form=form, is_final=True, zeros=zeros)
        tangents = _combination(*leaves, form=form, is_final=True)
        for n, x in enumerate(values if is_batched and platform == "cpu" and not timed else ()):
            if combination.is_worthwhile(x, form.batch[0], len(slopes)):
                tangents[n] = combination.combine(
                    form.ensemble_axes, x, [column[n] for column in slopes], weights
                )
        return tangents

    def in_precision(*leaves: jax.Array) -> Arrays:
        with jax.enable_x64(any(x.dtype.itemsize == 8 for x in like)):
            return lowered(*leaves)

    return in_precision


def _batch(
    leaves: Sequence[jax.Array], axes: Sequence[int | None], *, form: _Form
) -> tuple[Arrays, list[int]]:
    values, slopes, *weights = form.tree.unflatten(axis is not None for axis in axes)
    if form.batch or any(jax.tree.leaves((values, slopes))):
        return jax.vmap(partial(_evaluate, form=form), tuple(axes))(*leaves), [0] * len(values)
    first = len(leaves) - len(jax.tree.leaves(weights))
    size = next(x.shape[axis] for x, axis in zip(leaves, axes, strict=True) if axis is not None)
    moved = (
        jnp.broadcast_to(x[..., None], (*x.shape, size))
        if axis is None
        else jnp.moveaxis(x, axis, -1)
        for x, axis in zip(leaves[first:], axes[first:], strict=True)
    )
    tangents = _COMBINE.bind(*leaves[:first], *moved, form=form._replace(batch=(size,)))
    return tangents, [x.ndim - 1 for x in tangents]


def _jvp(
    primals: Sequence[jax.Array], tangents: Sequence[Values], *, form: _Form
) -> tuple[Arrays, Arrays]:
    tangents = tuple(map(instantiate_zeros, tangents))
    return jax.jvp(partial(_evaluate, form=form), tuple(primals), tangents)


def _transpose(
    cotangents: Sequence[Values], *leaves: Values, form: _Form
) -> list[jax.Array | None]:
    unknown = {n: x.aval for n, x in enumerate(leaves) if is_undefined_primal(x)}
    known = [None if n in unknown else x for n, x in enumerate(leaves)]
    given = {n: x for n, x in enumerate(cotangents) if isinstance(x, jax.Array | np.ndarray)}
    dtype = form.tree.unflatten(leaves)[0][0].dtype
    # JAX may transpose after the context that set the precision has ended.
    with jax.enable_x64(dtype.itemsize == 8):
        given = {n: x.astype(dtype) for n, x in given.items()}
        transposed = iter(_transposed(form, tuple(unknown.items()), known, given))
    return [next(transposed) if n in unknown else None for n in range(len(leaves))]


@partial(jax.jit, static_argnums=(0, 1))
def _transposed(
    form: _Form,
    unknown: tuple[tuple[int, ShapedArray], ...],
    known: list[Values],
    given: dict[int, jax.Array],
) -> Arrays:
    """Return the cotangents of the `unknown` operands, from those of the results that have one."""

    def forward(*weights: jax.Array) -> dict[int, jax.Array]:
        leaves = dict(enumerate(known)) | dict(zip(dict(unknown), weights, strict=True))
        tangents = _combination(*leaves.values(), form=form)
        return {n: tangents[n] for n in given}

    return jax.linear_transpose(forward, *dict(unknown).values())(given)


_COMBINE = define_primitive("irmm_tangents", _evaluate, _types, _lower, _batch, _jvp, _transpose)
