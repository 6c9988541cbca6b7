"""A program and its fallback as one Pallas kernel.

Each step of the grid solves one tile of members for one block of times, in all passes. A column
leaves the kernel as a matrix of shape (times, members), which is how XLA lays out its transpose on
a TPU.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import pallas as pl
from jax.experimental.pallas import tpu as pltpu

from ..host.threads import outside_transformations
from ..llvm.layout import Layout
from ..tracing.loops import Stages
from ..tracing.program import Program
from ..tracing.symbols import Symbol, kind_of
from ..xla.evaluation import ACTIVE
from .tile import SHAPE, Tile

Ref = Any  # an array outside the kernel, and a reference to its memory inside

_MEMBERS = math.prod(SHAPE)
_TILE_BYTES = 4 * _MEMBERS
# Of a core's vector memory: all of it on TPUs before v5, and the most that is asked for.
_LEAST_MEMORY, _MOST_MEMORY = 16 * 2**20, 48 * 2**20


def _memory_limit() -> int:
    """Return the bytes of vector memory that a kernel may use on the TPU that it is for."""
    try:
        return min(pltpu.get_tpu_info().vmem_capacity_bytes, _MOST_MEMORY)
    except ValueError:  # the default device is no TPU, so the target could be any
        return _LEAST_MEMORY


def _block_tiles() -> int:
    """Return the tiles for the blocks of times. The rest of the memory is for spilled registers."""
    return _memory_limit() // 3 // _TILE_BYTES


def result_like(shape: tuple[int, ...], dtype: np.dtype) -> jax.ShapeDtypeStruct:
    """Describe a kernel's result. Within `shard_map`, Pallas insists on a type for its axes."""
    return jax.ShapeDtypeStruct(shape, dtype, manual_axis_type=jax.sharding.ManualAxisType())


class _Scalars(NamedTuple):
    """The operands in scalar memory."""

    alike: Ref  # a zero, then the inputs that all members share
    choices: Ref
    shared: list[Ref]
    tableaus: list[Ref]  # a row for each stage: its weights, then its node


def solve(
    layout: Layout, inputs: Sequence[jax.Array], interpret: "bool | pltpu.InterpretParams" = False
) -> list[jax.Array]:
    """Return the live result leaves, flattened over the members."""
    grid, dtype = _Grid(layout), layout.dtype
    members, shared = inputs[: len(layout.varying)], inputs[len(layout.varying) :]
    tiles = -(-layout.size // _MEMBERS)
    # Spare lanes repeat the last member, so that they take no more steps than it does.
    tiled = [
        jnp.pad(x, (0, -x.size % _MEMBERS), "edge").reshape(-1, SHAPE[1])
        for x in members
        if x.size > 1
    ]
    scalars = _Scalars(
        jnp.concatenate([np.zeros(1, dtype), *(x for x in members if x.size == 1)]),
        np.pad(layout.choices, ((0, 0), (0, 1))),
        [x.ravel() for x in shared],
        [np.c_[x.weights[: len(x.nodes)], x.nodes].astype(dtype) for x in grid.stages],
    )
    tile, column = (
        pl.BlockSpec(SHAPE, lambda i, j: (i, 0)),
        pl.BlockSpec((grid.block, _MEMBERS), lambda i, j: (j, i)),
    )
    shapes = [
        (*x, layout.size) if x else (tiles * SHAPE[0], SHAPE[1]) for x in layout.member_shapes
    ]
    staging = [(grid.block if kind_of(x) == "column" else 1,) for x in layout.program.outputs]
    others = (
        (max(*map(len, grid.work), 1), grid.block),
        (len(layout.choices), max(len(grid.saved), 1)),
    )
    results = pl.pallas_call(
        grid.kernel,
        out_shape=[[result_like(x, dtype) for x in shapes]],
        grid=(tiles, -(-max(layout.times, 1) // grid.block)),
        in_specs=[
            jax.tree.map(lambda _: pl.BlockSpec(memory_space=pltpu.SMEM), scalars),
            [tile] * len(tiled),
        ],
        out_specs=[[column if x else tile for x in layout.member_shapes]],
        scratch_shapes=[
            [pltpu.VMEM((*x, *SHAPE), dtype) for x in sizes] for sizes in (staging, others)
        ],
        compiler_params=pltpu.CompilerParams(
            dimension_semantics=("parallel", "arbitrary"),
            vmem_limit_bytes=_memory_limit(),
        ),
        interpret=interpret,
    )(scalars, tiled)[0]
    return [
        x.T if shape else x.ravel()[: layout.size]
        for x, shape in zip(results, layout.member_shapes, strict=True)
    ]


@dataclass(frozen=True)
class _Grid:
    """The tiling of a layout, and the kernel for one step of its grid."""

    layout: Layout

    @cached_property
    def programs(self) -> list[Program]:
        return [x.program for x in (self.layout, self.layout.fallback) if x]

    @cached_property
    def stages(self) -> list[Stages]:
        return [
            x.details for program in self.programs for x in program.all_nodes() if x.op == "stages"
        ]

    @cached_property
    def work(self) -> list[list[str]]:
        """The columns that each program carries or reads back."""

        def is_read(program: Program, x: Symbol) -> bool:
            outputs = sum(x is output for output in program.outputs)
            return (
                x.kind == "column"
                and x.op in ("carried", "collected")
                and program.uses[x.name] > outputs
            )

        return [
            [x.name for x in program.all_nodes() if is_read(program, x)]
            for program in self.programs
        ]

    @cached_property
    def block(self) -> int:
        """The number of times in a block: all of them, or a multiple of eight."""
        each = 3 * sum(map(len, self.layout.member_shapes)) + max(map(len, self.work)) + 1
        return max(min(self.layout.times, max(_block_tiles() // each // 8 * 8, 8)), 1)

    @cached_property
    def saved(self) -> list[str]:
        """The values that pass from one block of times to the next."""
        program = self.layout.program
        if program.reads_columns_back or self.block >= self.layout.times:
            return []
        loops = (x.details for x in program.all_nodes() if x.op == "for" and x.operands[0] is None)
        return [x.name for loop in loops for x in program.needed(loop.carried)]

    def kernel(
        self, scalars: _Scalars, tiled: list, results: list, staged: list, others: list
    ) -> None:
        """Solve each pass into `staged`, and copy its live outputs to the results."""
        layout, (columns, carries) = self.layout, others
        staged[-1][0] = jnp.full(SHAPE, scalars.alike[0])
        zero, first_time = staged[-1][0], pl.program_id(1) * self.block
        places, tiles = iter(range(1, scalars.alike.shape[0])), iter(tiled)
        members = [
            next(tiles)[...] if x else zero + scalars.alike[next(places)] for x in layout.varying
        ]

        def run(which: int, p: jax.Array, active: jax.Array) -> None:
            def put(n: int, x: jax.Array, k: jax.Array | int = 0) -> None:
                staged[n][k] = lax.select(active, x, staged[n][k]) if which else x

            program = self.programs[which]
            tile = Tile(
                program,
                SHAPE,
                layout.times,
                zero=zero,
                first_time=first_time,
                length=jnp.minimum(layout.times - first_time, self.block),
                put=put,
                tableaus=dict(zip(map(id, self.stages), scalars.tableaus, strict=True)),
                work={name: columns.at[k] for k, name in enumerate(self.work[which])},
                saved={}
                if which
                else {name: carries.at[p, k] for k, name in enumerate(self.saved)},
            )
            choices = (zero + scalars.choices[p, k] for k in range(len(program.choices)))
            names = (x.name for x in (*program.members, *program.shared, *program.choices))
            known = dict(zip(names, (*members, *scalars.shared, *choices), strict=True))
            known = tile.run(program.body.nodes, known | {ACTIVE: active})
            for n, x in enumerate(program.outputs):
                if kind_of(x) != "column":
                    put(n, tile.wide(tile.value(known, x)))

        def keep(wanted: int) -> None:
            for result, (p, n), shape in zip(
                results, layout.origins, layout.member_shapes, strict=True
            ):
                if p == wanted and not shape:
                    result[...] = staged[n][0]
                for row in range(SHAPE[0]) if p == wanted and shape else ():
                    result[:, pl.ds(row * SHAPE[1], SHAPE[1])] = staged[n][:, row, :]

        def one_pass(p: jax.Array, _: None) -> None:
            run(0, p, zero == 0)
            if layout.fallback:  # the fallback flag is a program's last output
                fallback_flags = staged[-1][0]
                pl.when(jnp.max(fallback_flags) > 0)(partial(run, 1, p, fallback_flags > 0))
            for wanted in range(len(layout.choices)):
                pl.when(p == wanted)(partial(keep, wanted))

        lax.fori_loop(jnp.int32(0), jnp.int32(len(layout.choices)), one_pass, None)


@lru_cache(256)
def obstacle(device: jax.Device, layout: Layout) -> str | None:
    """Return why Mosaic cannot compile a layout's kernel for a TPU, or None if it can."""

    def compile_() -> None:
        place = jax.sharding.make_single_device_sharding(device)
        sizes = [*(_MEMBERS if x else 1 for x in layout.varying), *layout.shared_sizes]
        like = [jax.ShapeDtypeStruct((size,), layout.dtype, sharding=place) for size in sizes]
        with jax.enable_x64(False):
            jax.jit(partial(solve, replace(layout, size=_MEMBERS))).lower(like).compile()

    if layout.dtype != np.float32:
        return "a TPU has no float64"
    try:
        return outside_transformations(compile_)
    except Exception as error:  # Mosaic's errors have no common class
        return f"Mosaic cannot compile its kernel ({' '.join(str(error).split()):.200})"
