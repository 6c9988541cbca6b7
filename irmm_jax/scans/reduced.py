"""Computing a chunk of a reduced scan, block by block, with the grid and the reductions on devices.

The grid is ordered with the kept dimensions first, and the first to be reduced last. A block then
holds some reduced dimensions whole, perhaps a part of the next, and single entries of the rest. The
device reduces what it holds. The host joins the few numbers that remain of each block.
"""

import math
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, partial
from itertools import cycle
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..backends.host.devices import local_devices
from ..core.arithmetic import float_type
from ..core.checks import Values, namespace
from ..files.stores.tiling import Chunking
from ..model.names import Named
from .job import Job
from .reductions import Census, Part, Reduction, merged, part_of, value_of
from .spec import Spec


class _Reduced(NamedTuple):
    """What remains of one block, or of the blocks of a chunk side by side."""

    variables: dict[str, Values | Part]
    census: Census


@dataclass(frozen=True)
class ReducedJob:
    """The data that a worker needs to compute any chunk of results of a reduced scan.

    Its copies on a worker are equal, so that they compile only once.

    Attributes:
        job: computes the members.
        spec: the scan.
        chunking: the tiling of its results.
        capacity: the most members in a block.
    """

    job: Job = field(compare=False)
    spec: Spec = field(compare=False)
    chunking: Chunking = field(compare=False)
    capacity: int
    token: uuid.UUID = field(default_factory=uuid.uuid4)

    @property
    def _reduction(self) -> Reduction:
        assert self.spec.reduction is not None
        return self.spec.reduction

    @cached_property
    def _dims(self) -> tuple[str, ...]:
        """The dimensions of the members, in the order of the blocks."""
        reduced = [dim for dim in self._reduction.steps if dim in self.spec.dims]
        return (*self.spec.result_dims, *reversed(reduced))

    @cached_property
    def _blocks(self) -> Chunking:
        """The tiling of one chunk's members."""
        reduced = [self.spec.sizes[dim] for dim in self._dims[len(self.chunking.grid) :]]
        return Chunking.of((*self.chunking.chunk_shape, *reduced), self.capacity)

    @cached_property
    def _split(self) -> str | None:
        """The first dimension to be reduced that a block does not hold whole, if there is one."""
        lengths = dict(zip(self._dims, self._blocks.chunk_shape, strict=True))
        cut = (x for x in self._reduction.steps if x in lengths and lengths[x] < self.spec.sizes[x])
        return next(cut, None)

    def __call__(self, chunk: int) -> dict[str, np.ndarray]:
        """Compute each variable and the status of a chunk, with its results on the first axis."""
        origin, extent = self.chunking.box(chunk)
        origin += (0,) * (len(self._dims) - len(origin))
        extent += self._blocks.grid[len(extent) :]
        shape = self._blocks.chunk_shape
        counts = [-(-n // k) for n, k in zip(extent, shape, strict=True)]
        with self.job.setting():
            program, columns = _prepared(self)
            blocks = [
                program(np.add(origin, np.multiply(position, shape)).astype(np.int32), on_device)
                for position, on_device in zip(np.ndindex(*counts), cycle(columns))
            ]
            with np.errstate(invalid="ignore"):  # of infinities in a mean
                return self._finished(jax.device_get(blocks), counts, extent)

    def block(self, starts: jax.Array, columns: dict[str, dict[str, jax.Array]]) -> _Reduced:
        """Compute and reduce the block that begins at these indices. JAX traces this."""
        spec, shape = self.spec, self._blocks.chunk_shape
        # A block that overhangs the grid repeats its last members.
        places = {
            dim: starts[k] + np.arange(shape[k], dtype=np.int32) for k, dim in enumerate(self._dims)
        }
        indices = {dim: jnp.minimum(x, spec.sizes[dim] - 1) for dim, x in places.items()}
        results = self.job.traced(self._parameters(indices, columns))
        results = {
            name: jnp.broadcast_to(x, (math.prod(shape), *x.shape[1:])).reshape(shape + x.shape[1:])
            for name, x in results.items()
        }
        coordinates = {
            dim: columns[dim].get(dim, jnp.arange(spec.sizes[dim]))[x] for dim, x in indices.items()
        }
        is_spare = None
        if self._split is not None:
            is_spare = places[self._split] >= spec.sizes[self._split]

        status = results.pop("status")
        results, census = self._with_policy(results, status, is_spare)
        variables = {
            name: self._on_device(name, x, coordinates, is_spare) for name, x in results.items()
        }
        dims = self._dims_of("status")
        return _Reduced(
            variables,
            census.over(tuple(k for k, x in enumerate(dims) if x in self._reduction.steps)),
        )

    def _parameters(
        self, indices: dict[str, jax.Array], columns: dict[str, dict[str, jax.Array]]
    ) -> Named:
        """Return the flat parameters of a block's members."""
        shape = self._blocks.chunk_shape

        def spread(dim: str, x: jax.Array) -> jax.Array:
            return jax.lax.broadcast_in_dim(x, shape, [self._dims.index(dim)]).ravel()

        parameters: dict[str, Values] = {name: np.full(1, x) for name, x in self.spec.fixed.items()}
        member = jnp.zeros(math.prod(shape), np.uint32)
        for dim, length in self.spec.sizes.items():
            parameters |= {name: spread(dim, x[indices[dim]]) for name, x in columns[dim].items()}
            member = member * length + spread(dim, indices[dim].astype(np.uint32))
        return {"member": member} | parameters

    def _dims_of(self, name: str) -> list[str]:
        return [*self._dims, *self.spec.trailing[name]]

    def _with_policy(
        self, results: dict[str, jax.Array], status: jax.Array, is_spare: jax.Array | None
    ) -> tuple[dict[str, jax.Array], Census]:
        """Replace missing values as the policy says, and take the census of the members."""
        policy = self._reduction.missing
        if policy is None:
            return results, Census.of(status, np.False_)
        has_gap, filled = jnp.zeros(status.shape, bool), {}
        for name, x in results.items():
            others = tuple(range(status.ndim, x.ndim))
            has_gap |= jnp.isnan(x).any(others)
            filled[name] = policy.filled(x, jnp.expand_dims(status, others))
        census = Census.of(status, has_gap & policy.covers(status))
        if is_spare is not None:
            is_spare = _along(is_spare, self._dims.index(str(self._split)), status.ndim)
            census = census._replace(missing=jnp.where(is_spare, 0, census.missing))
        return filled, census

    def _step(
        self, x: Values, dims: list[str], dim: str, coordinates: Values, is_spare: Values = None
    ) -> Part:
        """Reduce an array that has these dimensions along one of them."""
        is_ignored = namespace(x).isnan(x) if self._reduction.skips else None
        if is_spare is not None:
            is_spare = _along(is_spare, dims.index(dim), x.ndim)
            is_ignored = is_spare if is_ignored is None else is_ignored | is_spare
        return part_of(self._reduction.steps[dim], x, dims.index(dim), coordinates, is_ignored)

    def _on_device(
        self, name: str, x: jax.Array, coordinates: Named, is_spare: jax.Array | None
    ) -> Values | Part:
        """Take a variable's reductions up to the split dimension, and a part of that one."""
        dims, coordinates = self._dims_of(name), {**coordinates, **self.spec.trailing[name]}
        for dim, operation in self._reduction.steps.items():
            if dim == self._split:
                return self._step(x, dims, dim, coordinates[dim], is_spare)
            if dim in dims:
                x = value_of(operation, self._step(x, dims, dim, coordinates[dim]))
                dims.remove(dim)
        return x

    def _finished(
        self, blocks: list[_Reduced], counts: list[int], extent: tuple[int, ...]
    ) -> dict[str, np.ndarray]:
        """Join the blocks of a chunk, which lie in a grid of these `counts`."""
        kept, steps = len(self.chunking.grid), self._reduction.steps
        stacked = jax.tree.map(lambda *x: np.stack(x), *blocks)
        if self._split is None:
            variables, census = jax.tree.map(partial(_tiled, counts[:kept], extent[:kept]), stacked)
        else:
            variables = {
                name: self._on_host(name, x, counts) for name, x in stacked.variables.items()
            }
            census = Census(
                *(
                    x.reshape(math.prod(counts[:kept]), -1, *x.shape[1 + kept :])
                    for x in stacked.census
                )
            ).over((1,))
        trailing = self.spec.trailing["status"]
        members = math.prod(
            len(x) for dim, x in (self.spec.coordinates | trailing).items() if dim in steps
        )
        results = {name: x.astype(float_type()) for name, x in variables.items()}
        if self._reduction.missing is not None:
            results["missing"] = census.missing.astype(np.int64)
        return results | {"status": census.status(members, self._reduction.skips)}

    def _on_host(self, name: str, parts: Part, counts: list[int]) -> np.ndarray:
        """Merge a variable's parts of the split dimension, and take the later reductions."""
        steps, split = self._reduction.steps, str(self._split)
        order, outer = list(steps), self._dims.index(split)
        done = order[: order.index(split) + 1]
        dims = [x for x in self._dims_of(name) if x not in done]
        # A block has one entry along each dimension before the split one.
        parts = jax.tree.map(
            lambda x: x.reshape(*counts[: outer + 1], *x.shape[1 + outer :]), parts
        )
        x = value_of(steps[split], merged(steps[split], parts, outer))
        coordinates = self.spec.coordinates | self.spec.trailing[name]
        for dim in (x for x in order[len(done) :] if x in dims):
            x = value_of(steps[dim], self._step(x, dims, dim, coordinates[dim]))
            dims.remove(dim)
        return x.reshape(-1, *x.shape[len(self.chunking.grid) :])


def _tiled(counts: list[int], extent: tuple[int, ...], blocks: np.ndarray) -> np.ndarray:
    """Lay a grid of blocks side by side, cut off what overhangs the extent, and flatten that."""
    rank = len(counts)
    shape, trailing = blocks.shape[1 : 1 + rank], blocks.shape[1 + rank :]
    order = [axis for k in range(rank) for axis in (k, rank + k)]
    paired = np.moveaxis(blocks.reshape((*counts, *shape, *trailing)), order, range(2 * rank))
    whole = paired.reshape((*np.multiply(counts, shape).astype(int), *trailing))
    inside: Any = (*map(slice, extent), ...)
    return whole[inside].reshape(-1, *trailing)


def _along(x: Values, axis: int, ndim: int) -> Values:
    """Give a vector as many axes as an array that it lies along."""
    return x.reshape([-1 if k == axis else 1 for k in range(ndim)])


@lru_cache(4)
def _prepared(job: ReducedJob) -> tuple[Callable[..., _Reduced], list[Named]]:
    """Return the program of a block, and the values of the parameters on each local device."""
    columns = jax.tree.map(lambda x: x.astype(float_type()), job.spec.columns)
    return jax.jit(job.block), [jax.device_put(columns, device) for device in local_devices()]
