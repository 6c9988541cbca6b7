"""A JAX primitive for the derivatives of a function that has both a forward and a backward pass.

For a function F, the form Φ(x; w, v₁, …, vₙ) = w · DⁿF(x)[v₁, …, vₙ] is linear in each of its
slots: the weights w and the directions v. The primitive is given all slots but one, and returns the
gradient with respect to that open one. So it is closed under JAX's transformations: a transpose
opens another slot, and a derivative with respect to x adds one. Each costs a fixed number of
passes, however many entries x has.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import islice
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp

from ...core.checks import Values
from ...core.internals import (
    ShapedArray,
    define_primitive,
    instantiate_zeros,
    is_undefined_primal,
    is_x64,
    is_zero_tangent,
)

Arrays = list[jax.Array]
Moving = tuple[int, ...]  # the leaves of x that a direction has


class Passes(Protocol):
    """The two passes of a function F of a list of arrays. It must be hashable."""

    def forward(self, x: Arrays) -> Arrays:
        """Return F(x), in a way that supports `jax.jvp` to any order."""

    def along_many(
        self, x: Arrays, moving: Moving, count: int
    ) -> Callable[[Arrays], Arrays] | None:
        """Return a faster form of DF(x) for a batch of `count` directions, if there is one."""

    def backward(self, x: Arrays, moving: Moving, weights: Arrays, order: int) -> Arrays:
        """Return the gradient of w · F, which `jax.jvp` will differentiate `order` - 1 times."""


class _Batch(NamedTuple):
    """One `vmap`. Every slot has its axis, but only some leaves of x do."""

    size: int
    has_axis: tuple[bool, ...]


class _Form(NamedTuple):
    """The static parameters of the primitive, whose operands are x and then the given slots.

    Attributes:
        passes: the function.
        inputs, results: the types of x and of F(x), without the axes of any batch.
        directions: the leaves of each direction.
        x64: whether JAX computes in float64.
        open_slot: 0 for the weights, and k for the k-th direction.
        batches: the batches, outermost first.
    """

    passes: Passes
    inputs: tuple[ShapedArray, ...]
    results: tuple[ShapedArray, ...]
    directions: tuple[Moving, ...]
    x64: bool
    open_slot: int = 0
    batches: tuple[_Batch, ...] = ()

    def types_of(self, slot: int) -> list[ShapedArray]:
        """Return the types of the arrays in a slot, with the axes of the batches."""
        types = [self.inputs[n] for n in self.directions[slot - 1]] if slot else self.results
        sizes = tuple(batch.size for batch in self.batches)
        return [ShapedArray(sizes + x.shape, x.dtype) for x in types]

    def split(self, operands: Sequence[Values]) -> tuple[Arrays, dict[int, Arrays]]:
        """Return x and the given slots."""
        remaining = iter(operands)
        x = list(islice(remaining, len(self.inputs)))
        given = (k for k in range(1 + len(self.directions)) if k != self.open_slot)
        return x, {k: list(islice(remaining, len(self.types_of(k)))) for k in given}

    def bind(self, x: Arrays, slots: dict[int, Arrays]) -> Arrays:
        """Apply the primitive."""
        return _DERIVATIVE.bind(*x, *(v for k in sorted(slots) for v in slots[k]), form=self)


def derivative(passes: Passes, x: Arrays, results: Arrays, tangents: dict[int, Values]) -> Arrays:
    """Return DF(x) along the tangents of some leaves of x, given the results F(x)."""
    form = _Form(passes, _types_of(x), _types_of(results), (tuple(tangents),), is_x64())
    return form.bind(x, {1: list(tangents.values())})


def _types_of(arrays: Arrays) -> tuple[ShapedArray, ...]:
    return tuple(ShapedArray(x.shape, x.dtype) for x in arrays)


def _along(function: Callable[[Arrays], Arrays], moving: Moving, v: Arrays, x: Arrays) -> Arrays:
    """Return the derivative of a function at x, along the direction v of these leaves."""

    def moved(changed: Arrays) -> Arrays:
        return function(
            list((dict(enumerate(x)) | dict(zip(moving, changed, strict=True))).values())
        )

    return jax.jvp(moved, ([x[n] for n in moving],), (v,))[1]


def _unbatched(form: _Form, x: Arrays, slots: dict[int, Arrays]) -> Arrays:
    """Compute the open slot for one entry of all batches."""
    passes, order = form.passes, len(form.directions)
    function: Callable[[Arrays], Arrays] = passes.forward
    if form.open_slot:
        moving = form.directions[form.open_slot - 1]
        function = partial(passes.backward, moving=moving, weights=slots[0], order=order)
    elif order == 1:
        count = max((b.size for b in form.batches if not any(b.has_axis)), default=1)
        if linear := passes.along_many(x, form.directions[0], count):
            return linear(slots[1])
    for k in sorted(slots.keys() - {0}):
        function = partial(_along, function, form.directions[k - 1], slots[k])
    return function(x)


@partial(jax.jit, static_argnames="form")
def _compute(*operands: jax.Array, form: _Form) -> Arrays:
    function = partial(_unbatched, form)
    for batch in reversed(form.batches):
        function = jax.vmap(function, ([0 if x else None for x in batch.has_axis], 0))  # type: ignore[assignment]
    return function(*form.split(operands))


def _evaluate(*operands: jax.Array, form: _Form) -> Arrays:
    # A transpose may be taken after the context that set the precision has ended.
    with jax.enable_x64(form.x64), jax.disable_jit(False):
        return _compute(*operands, form=form)


def _jvp(
    primals: Sequence[jax.Array], tangents: Sequence[Values], *, form: _Form
) -> tuple[Arrays, Arrays]:
    x, slots = form.split(primals)
    x_tangents, slot_tangents = form.split(tangents)
    terms = [
        form.bind(x, slots | {k: list(map(instantiate_zeros, moved))})
        for k, moved in slot_tangents.items()
        if not all(map(is_zero_tangent, moved))
    ]
    moving = tuple(
        n for n, v in enumerate(x_tangents) if not is_zero_tangent(v) and x[n].dtype.kind == "f"
    )
    if moving:
        higher = form._replace(directions=(*form.directions, moving))
        slot = len(higher.directions)
        direction = [
            _with_all_axes(x_tangents[n], [batch.has_axis[n] for batch in form.batches], like)
            for n, like in zip(moving, higher.types_of(slot), strict=True)
        ]
        terms.append(higher.bind(x, slots | {slot: direction}))
    results = form.bind(x, slots)
    if not terms:
        return results, list(map(jnp.zeros_like, results))
    return results, [sum(parts[1:], parts[0]) for parts in zip(*terms, strict=True)]


def _with_all_axes(v: jax.Array, has_axes: Sequence[bool], like: ShapedArray) -> jax.Array:
    """Broadcast the tangent of a leaf of x along the batches that it lacks."""
    lacking = [k for k, has_axis in enumerate(has_axes) if not has_axis]
    return jnp.broadcast_to(jnp.expand_dims(v, lacking), like.shape)


def _transpose(
    cotangents: Sequence[Values], *operands: Values, form: _Form
) -> list[jax.Array | None]:
    x, slots = form.split(operands)
    (linear,) = (k for k, slot in slots.items() if any(map(is_undefined_primal, slot)))
    others = {k: slot for k, slot in slots.items() if k != linear}
    with jax.enable_x64(form.x64):
        given = others | {form.open_slot: list(map(instantiate_zeros, cotangents))}
        transposed = form._replace(open_slot=linear).bind(x, given)
    found: list[jax.Array | None] = [None] * len(x)
    for k, slot in slots.items():
        found += [
            transposed[n] if k == linear and is_undefined_primal(v) else None
            for n, v in enumerate(slot)
        ]
    return found


def _batch(
    operands: Sequence[jax.Array], axes: Sequence[int | None], *, form: _Form
) -> tuple[Arrays, list[int]]:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    count = len(form.inputs)
    moved = []
    for n, (x, axis) in enumerate(zip(operands, axes, strict=True)):
        if axis is not None:
            moved.append(jnp.moveaxis(x, axis, 0))
        else:
            moved.append(x if n < count else jnp.broadcast_to(x, (size, *x.shape)))
    batch = _Batch(size, tuple(axis is not None for axis in axes[:count]))
    results = _DERIVATIVE.bind(*moved, form=form._replace(batches=(batch, *form.batches)))
    return results, [0] * len(results)


_DERIVATIVE = define_primitive(
    "irmm_derivative",
    evaluate=_evaluate,
    types=lambda *_, form: form.types_of(form.open_slot),
    lower=lambda *_, form: partial(_evaluate, form=form),
    batch=_batch,
    jvp=_jvp,
    transpose=_transpose,
)
