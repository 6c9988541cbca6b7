"""Merging of a dump that several processors wrote in pieces, as when its name has a `%`."""

import heapq
from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np

from .frames import Frames


def joined(streams: Sequence[Iterator[Frames]]) -> Iterator[Frames]:
    """Merge dumps that begin at one step, joining the pieces of each frame."""

    def clock(frame: Frames) -> float:
        (stamp,) = frame.stamps
        return (stamp.time if stamp.step is None else stamp.step) or 0.0

    singly = ((frame for frames in x for frame in frames.one_by_one()) for x in streams)
    for _, alike in groupby(heapq.merge(*singly, key=clock), clock):
        pieces = list(alike)
        yield from [_whole(pieces)] if _are_pieces(pieces) else pieces


def _are_pieces(frames: list[Frames]) -> bool:
    """Return whether frames are parts of one: with equal columns, and no grain in common."""
    names = frames[0].columns.keys()
    if "id" not in names or any(frame.columns.keys() != names for frame in frames):
        return False
    ids = np.concatenate([frame.columns["id"][0] for frame in frames])
    return np.unique(ids).size == ids.size


def _whole(pieces: list[Frames]) -> Frames:
    names = pieces[0].columns
    return Frames(pieces[0].stamps, {x: np.hstack([p.columns[x] for p in pieces]) for x in names})
