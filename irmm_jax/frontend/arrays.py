"""The primitives that move or combine the entries of small arrays, as scalar steps."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from jax import lax

from ..core.internals import Equation
from .interpreter import Operand
from .recording import INDEX, Array, Entries, Recorder, Unsupported, constant, entries_of

Rule = Callable[[Recorder, Equation, list[Array]], list[Entries]]

_FLAG = np.dtype(bool)
_ZERO = constant(0)


def _moving(move: Callable[..., Entries | Sequence[Entries]]) -> Rule:
    """Make a rule of a function of the parameters, the result's shape and the operands' entries."""

    def rule(recorder: Recorder, equation: Equation, operands: list[Array]) -> list[Entries]:
        shape = equation.outvars[0].aval.shape
        moved = move(equation.params, shape, *(x.entries for x in operands))
        return [moved] if isinstance(moved, np.ndarray) else list(moved)

    return rule


def _broadcast(parameters: dict, shape: tuple[int, ...], x: Entries) -> Entries:
    sizes = dict(zip(parameters["broadcast_dimensions"], x.shape, strict=True))
    return np.broadcast_to(x.reshape([sizes.get(k, 1) for k in range(len(shape))]), shape)


def _slice(parameters: dict, shape: tuple[int, ...], x: Entries) -> Entries:
    strides = parameters["strides"] or [1] * x.ndim
    ranges = map(slice, parameters["start_indices"], parameters["limit_indices"], strides)
    return x[(*ranges, ...)]


def _reshape(parameters: dict, shape: tuple[int, ...], x: Entries) -> Entries:
    return x.transpose(parameters["dimensions"] or range(x.ndim)).reshape(shape)


def _split(parameters: dict, shape: tuple[int, ...], x: Entries) -> list[Entries]:
    return np.split(x, np.cumsum(parameters["sizes"])[:-1], parameters["axis"])


def _unstack(parameters: dict, shape: tuple[int, ...], x: Entries) -> list[Entries]:
    moved = np.moveaxis(x, parameters["axis"], 0)
    return [moved[k, ...] for k in range(len(moved))]


def _pad(parameters: dict, shape: tuple[int, ...], x: Entries, fill: Entries) -> Entries:
    padded = np.broadcast_to(fill, shape).copy()
    for index in np.ndindex(x.shape):
        pairs = zip(index, parameters["padding_config"], strict=True)
        place = tuple(low + k * (interior + 1) for k, (low, _, interior) in pairs)
        if all(0 <= k < size for k, size in zip(place, shape, strict=True)):
            padded[place] = x[index]
    return padded


def _iota(parameters: dict, shape: tuple[int, ...]) -> Entries:
    return entries_of(shape, [constant(k[parameters["dimension"]]) for k in np.ndindex(shape)])


def _rows(x: Array, axes: Sequence[int]) -> list[list[Operand]]:
    """List the entries along these axes, for each index of the others."""
    others = [k for k in range(len(x.shape)) if k not in axes]
    lengths = (math.prod(x.shape[k] for k in group) for group in (others, axes))
    return x.entries.transpose([*others, *axes]).reshape(tuple(lengths)).tolist()


def _reducing(function: Callable, identity: float) -> Rule:
    def rule(recorder: Recorder, equation: Equation, operands: list[Array]) -> list[Entries]:
        combine = partial(recorder.apply, function, operands[0].dtype)
        rows = _rows(operands[0], equation.params["axes"])
        totals = [reduce(combine, row) if row else constant(identity) for row in rows]
        return [entries_of(equation.outvars[0].aval.shape, totals)]

    return rule


def _along_axis(
    x: Array, axis: int, transform: Callable[[list[Operand]], list[Operand]]
) -> Entries:
    """Transform each row of entries along an axis."""
    shape = (*x.shape[:axis], *x.shape[axis + 1 :], x.shape[axis])
    transformed = [entry for row in _rows(x, [axis]) for entry in transform(row)]
    return np.moveaxis(entries_of(shape, transformed), -1, axis)


def _accumulating(function: Callable) -> Rule:
    def rule(recorder: Recorder, equation: Equation, operands: list[Array]) -> list[Entries]:
        combine = partial(recorder.apply, function, operands[0].dtype)
        order = -1 if equation.params["reverse"] else 1

        def accumulated(row: list[Operand]) -> list[Operand]:
            return list(accumulate(row[::order], combine))[::order]

        return [_along_axis(operands[0], equation.params["axis"], accumulated)]

    return rule


def _locating(is_better: Callable) -> Rule:
    """Make the rule of `argmax` or `argmin`, which take the first NaN if there is one."""

    def rule(recorder: Recorder, equation: Equation, operands: list[Array]) -> list[Entries]:
        dtype = operands[0].dtype
        if dtype.kind == "b":
            raise Unsupported(f"only JAX can run `{equation.primitive.name}` on booleans")
        apply = recorder.apply

        def locate(row: list[Operand]) -> Operand:
            best, place = row[0], _ZERO
            for k, x in enumerate(row[1:], 1):
                is_number = apply(lax.eq, dtype, best, best)
                wins = apply(
                    lax.bitwise_or,
                    _FLAG,
                    apply(is_better, dtype, x, best),
                    apply(lax.ne, dtype, x, x),
                )
                wins = apply(lax.bitwise_and, _FLAG, is_number, wins)
                best = recorder.where(wins, x, best, dtype)
                place = recorder.where(wins, constant(k), place, INDEX)
            return place

        places = list(map(locate, _rows(operands[0], equation.params["axes"])))
        return [entries_of(equation.outvars[0].aval.shape, places)]

    return rule


def _dot(recorder: Recorder, equation: Equation, operands: list[Array]) -> list[Entries]:
    contracted, batched = equation.params["dimension_numbers"]
    result = equation.outvars[0].aval
    add, multiply = (partial(recorder.apply, x, result.dtype) for x in (lax.add, lax.mul))

    def matrices(x: Array, summed: Sequence[int], batch: Sequence[int]) -> list:
        free = [k for k in range(len(x.shape)) if k not in (*summed, *batch)]
        groups = batch, free, summed
        lengths = [math.prod(x.shape[k] for k in group) for group in groups]
        return x.entries.transpose([k for group in groups for k in group]).reshape(lengths).tolist()

    def product(row: list[Operand], column: list[Operand]) -> Operand:
        pairs: Iterator = zip(row, column, strict=True)
        if recorder.is_internal:  # whose matrices only gather and scatter
            pairs = (pair for pair in pairs if _ZERO not in pair)
        terms = [multiply(*pair) for pair in pairs]
        return reduce(add, terms) if terms else _ZERO

    left, right = map(matrices, operands, contracted, batched)
    products = [
        product(row, column)
        for rows, columns in zip(left, right, strict=True)
        for row in rows
        for column in columns
    ]
    return [entries_of(result.shape, products)]


class _Place(NamedTuple):
    """The place of an entry in a flattened array."""

    flat: Operand  # of a window that was moved inside the array
    is_inside: Operand  # whether it lay inside before


def _place(
    recorder: Recorder,
    shape: Sequence[int],
    starts: Sequence[Operand],
    sizes: Sequence[int],
    offsets: Sequence[int],
) -> _Place:
    """Locate the entry at `offsets` within a window of these `sizes`, which begins at `starts`."""
    apply = recorder.apply
    index, is_inside = _ZERO, constant(True)
    for length, start, size, offset in zip(shape, starts, sizes, offsets, strict=True):
        moved = apply(lax.min, INDEX, apply(lax.max, INDEX, start, _ZERO), constant(length - size))
        is_inside = apply(lax.bitwise_and, _FLAG, is_inside, apply(lax.eq, INDEX, moved, start))
        index = apply(lax.mul, INDEX, index, constant(length))
        index = apply(lax.add, INDEX, index, apply(lax.add, INDEX, moved, constant(offset)))
    return _Place(index, is_inside)


def _dynamic_slice(recorder: Recorder, equation: Equation, operands: list[Array]) -> list[Entries]:
    x, *starts = operands
    sizes = equation.outvars[0].aval.shape
    window = partial(_place, recorder, x.shape, [k.entries[()] for k in starts], sizes)
    return [entries_of(sizes, [x.at(window(k).flat) for k in np.ndindex(sizes)])]


def _updated(
    recorder: Recorder,
    x: Array,
    updates: Array,
    places: Sequence[_Place],
    combine: Callable[[Operand, Operand], Operand],
) -> Entries:
    """Combine each update with the entry at its place, if that lies inside the array."""
    flat = list(x.entries.flat)
    for update, (index, is_inside) in zip(updates.entries.flat, places, strict=True):
        for k in [int(index.place)] if index.source == "constant" else range(len(flat)):
            is_here = recorder.apply(lax.eq, INDEX, index, constant(k))
            is_here = recorder.apply(lax.bitwise_and, _FLAG, is_here, is_inside)
            flat[k] = recorder.where(is_here, combine(flat[k], update), flat[k], x.dtype)
    return entries_of(x.shape, flat)


def _dynamic_update(recorder: Recorder, equation: Equation, operands: list[Array]) -> list[Entries]:
    x, updates, *starts = operands
    window = partial(_place, recorder, x.shape, [k.entries[()] for k in starts], updates.shape)
    places = [_Place(window(k).flat, constant(True)) for k in np.ndindex(updates.shape)]
    return [_updated(recorder, x, updates, places, lambda _, update: update)]


class _Windows(NamedTuple):
    """The dimension numbers of a gather or a scatter, whose other array holds the windows.

    Attributes:
        window_axes: the axes of the other array that run within a window.
        dropped_axes: the axes of the operand along which a window has one entry, and no axis.
        indexed_axes: the axis of the operand to which each component of an index belongs.
        batch_axes, index_batch_axes: pairs of axes of the operand and of the indices.
    """

    window_axes: tuple[int, ...]
    dropped_axes: tuple[int, ...]
    indexed_axes: tuple[int, ...]
    batch_axes: tuple[int, ...]
    index_batch_axes: tuple[int, ...]


def _places_of_windows(
    recorder: Recorder, equation: Equation, x: Array, indices: Array, shape: tuple[int, ...]
) -> list[_Place]:
    """Locate in x each entry of the array of windows, which has this shape."""
    windows = _Windows(*equation.params["dimension_numbers"])
    axes = range(len(x.shape))
    kept = [k for k in axes if k not in (*windows.dropped_axes, *windows.batch_axes)]
    window_axis = dict(zip(kept, windows.window_axes, strict=True))
    sizes = [shape[window_axis[k]] if k in kept else 1 for k in axes]
    places = []
    for index in np.ndindex(shape):
        which = tuple(k for axis, k in enumerate(index) if axis not in windows.window_axes)
        starts = dict(zip(windows.indexed_axes, indices.entries[which], strict=True))
        for axis, index_axis in zip(windows.batch_axes, windows.index_batch_axes, strict=True):
            starts[axis] = constant(which[index_axis])
        offsets = [index[window_axis[k]] if k in kept else 0 for k in axes]
        place = _place(recorder, x.shape, [starts.get(k, _ZERO) for k in axes], sizes, offsets)
        is_clipped = equation.params["mode"].name == "CLIP"
        places.append(place._replace(is_inside=constant(True)) if is_clipped else place)
    return places


def _gather(recorder: Recorder, equation: Equation, operands: list[Array]) -> list[Entries]:
    x, indices = operands
    shape = equation.outvars[0].aval.shape
    places = _places_of_windows(recorder, equation, x, indices, shape)
    gathered = [x.at(place.flat) for place in places]
    if equation.params["mode"].name == "FILL_OR_DROP":
        fill = constant(equation.params["fill_value"])
        pairs = zip(places, gathered, strict=True)
        gathered = [recorder.where(place.is_inside, entry, fill, x.dtype) for place, entry in pairs]
    return [entries_of(shape, gathered)]


def _scattering(function: Callable | None) -> Rule:
    """Make the rule of a scatter that combines entries by this function, or replaces them."""

    def rule(recorder: Recorder, equation: Equation, operands: list[Array]) -> list[Entries]:
        x, indices, updates = operands
        if function is None and equation.params["update_jaxpr"] is not None:
            raise Unsupported("only JAX can run `.at[...].apply`")

        def combine(old: Operand, update: Operand) -> Operand:
            return update if function is None else recorder.apply(function, x.dtype, old, update)

        places = _places_of_windows(recorder, equation, x, indices, updates.shape)
        return [_updated(recorder, x, updates, places, combine)]

    return rule


def _unchanged(parameters: dict, shape: tuple[int, ...], *operands: Entries) -> list[Entries]:
    return list(operands)


ARRAY_RULES: dict[str, Rule] = {
    # Moves.
    "broadcast_in_dim": _moving(_broadcast),
    "concatenate": _moving(lambda p, _, *x: np.concatenate(x, p["dimension"])),
    "iota": _moving(_iota),
    "pad": _moving(_pad),
    "reshape": _moving(_reshape),
    "rev": _moving(lambda p, _, x: np.flip(x, p["dimensions"]) if x.ndim else x),
    "slice": _moving(_slice),
    "split": _moving(_split),
    "squeeze": _moving(lambda _, shape, x: x.reshape(shape)),
    "stack": _moving(lambda p, _, *x: np.stack(x, p["axis"])),
    "tile": _moving(lambda p, _, x: np.tile(x, p["reps"])),
    "transpose": _moving(lambda p, _, x: x.transpose(p["permutation"])),
    "unstack": _moving(_unstack),
    # Hints on placement, which scalars have no use for.
    **dict.fromkeys(("device_put", "name", "optimization_barrier", "pvary"), _moving(_unchanged)),
    # Indexing.
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
    "scatter": _scattering(None),
    "scatter-add": _scattering(lax.add),
    "scatter-sub": _scattering(lax.sub),
    "scatter-mul": _scattering(lax.mul),
    "scatter-max": _scattering(lax.max),
    "scatter-min": _scattering(lax.min),
    # Reductions.
    "argmax": _locating(lax.gt),
    "argmin": _locating(lax.lt),
    "cummax": _accumulating(lax.max),
    "cummin": _accumulating(lax.min),
    "cumprod": _accumulating(lax.mul),
    "cumsum": _accumulating(lax.add),
    "dot_general": _dot,
    "reduce_and": _reducing(lax.bitwise_and, True),
    "reduce_max": _reducing(lax.max, -math.inf),
    "reduce_min": _reducing(lax.min, math.inf),
    "reduce_or": _reducing(lax.bitwise_or, False),
    "reduce_prod": _reducing(lax.mul, 1),
    "reduce_sum": _reducing(lax.add, 0),
}
