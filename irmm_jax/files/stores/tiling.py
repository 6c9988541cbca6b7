"""Division of a grid into chunks."""

import math
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Chunking:
    """A tiling of a grid by rectangular chunks, each a run of consecutive members."""

    grid: tuple[int, ...]
    chunk_shape: tuple[int, ...]

    @classmethod
    def of(cls, grid: tuple[int, ...], capacity: int) -> "Chunking":
        """Return the tiling with chunks of at most `capacity` members."""
        chunk_shape: list[int] = []
        for length in reversed(grid):
            pieces = -(-length // capacity)
            chunk_shape.insert(0, -(-length // pieces))  # equal pieces leave little padding
            capacity = capacity // length if pieces == 1 else 1
        return cls(grid, tuple(chunk_shape))

    @property
    def _counts(self) -> tuple[int, ...]:
        return tuple(-(-n // k) for n, k in zip(self.grid, self.chunk_shape, strict=True))

    def __len__(self) -> int:
        return math.prod(self._counts)

    def position(self, chunk: int) -> tuple[int, ...]:
        """Return the chunk's index along each dimension."""
        return tuple(map(int, np.unravel_index(chunk, self._counts)))

    def box(self, chunk: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """Return the chunk's first index and its length along each dimension."""
        origin = tuple(i * k for i, k in zip(self.position(chunk), self.chunk_shape, strict=True))
        triples = zip(origin, self.grid, self.chunk_shape, strict=True)
        return origin, tuple(min(k, n - first) for first, n, k in triples)

    def span(self, chunk: int) -> tuple[int, int]:
        """Return the first member of the chunk, and the one after its last."""
        start, count = 0, 1
        for first, length, n in zip(*self.box(chunk), self.grid, strict=True):
            start, count = start * n + first, count * length
        return start, start + count
