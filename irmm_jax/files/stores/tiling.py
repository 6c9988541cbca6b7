"""Cutting a grid into chunks."""

import math
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Chunking:
    """Boxes that tile a grid. Each is a run of consecutive members."""

    grid: tuple[int, ...]
    box: tuple[int, ...]

    @classmethod
    def of(cls, grid: tuple[int, ...], room: int) -> "Chunking":
        """The chunks of at most so many members."""
        box: list[int] = []
        for length in reversed(grid):
            pieces = -(-length // room)
            box.insert(0, -(-length // pieces))  # equal pieces leave little padding
            room = room // length if pieces == 1 else 1
        return cls(grid, tuple(box))

    @property
    def _counts(self) -> tuple[int, ...]:
        return tuple(-(-n // k) for n, k in zip(self.grid, self.box, strict=True))

    def __len__(self) -> int:
        return math.prod(self._counts)

    def position(self, chunk: int) -> tuple[int, ...]:
        """The chunk's index along each dimension."""
        return tuple(map(int, np.unravel_index(chunk, self._counts)))

    def span(self, chunk: int) -> tuple[int, int]:
        """The first member of the chunk, and the one after its last."""
        start, count = 0, 1
        for i, n, k in zip(self.position(chunk), self.grid, self.box, strict=True):
            start, count = start * n + i * k, count * min(k, n - i * k)
        return start, start + count
