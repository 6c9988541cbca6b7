"""The 46 independent components of the moment tensors, by name."""

from collections.abc import Callable, Mapping

from ...core.checks import Values
from .equations import Tensors

# Each tensor's degree in V, degree in ω and rank.
TENSORS = {
    "w": (0, 1, 1),
    "vv": (2, 0, 2),
    "ww": (0, 2, 2),
    "vw": (1, 1, 2),
    "v2v": (3, 0, 1),
    "w2v": (1, 2, 1),
    "vw_w": (1, 2, 1),
    "v2w": (2, 1, 1),
    "vw_v": (2, 1, 1),
    "w2w": (0, 3, 1),
    "v4": (4, 0, 0),
    "w4": (0, 4, 0),
    "v2w2": (2, 2, 0),
    "vw2": (2, 2, 0),
}

# A symmetric tensor is held as its trace and five components of its traceless part.
_TRACES = {"vv": "v2", "ww": "w2"}
_TRACELESS = [(0, 0), (1, 1), (0, 1), (0, 2), (1, 2)]
_INDICES: dict[int, list[tuple[int, ...]]] = {
    0: [()],
    1: [(i,) for i in range(3)],
    2: [(i, j) for i in range(3) for j in range(3)],
}


def _name(tensor: str, index: tuple[int, ...]) -> str:
    return f"{tensor}.{''.join('xyz'[i] for i in index)}" if index else tensor


_COMPONENTS = [
    (tensor, index)
    for tensor, (_, _, rank) in TENSORS.items()
    for index in (_TRACELESS if tensor in _TRACES else _INDICES[rank])
]
DEGREES = {"v2": (2, 0), "w2": (0, 2)} | {_name(t, i): TENSORS[t][:2] for t, i in _COMPONENTS}


def to_components(tensors: Tensors) -> dict[str, Values]:
    """Return the independent components of tensors whose indices are their leading axes."""
    parts = {trace: sum(tensors[t][i, i] for i in range(3)) for t, trace in _TRACES.items()}
    for tensor, index in _COMPONENTS:
        value = tensors[tensor][index] if index else tensors[tensor]
        if tensor in _TRACES and index[0] == index[1]:
            value = value - parts[_TRACES[tensor]] / 3
        parts[_name(tensor, index)] = value
    return parts


def to_tensors(parts: Mapping[str, Values], array: Callable[[list[Values]], Values]) -> Tensors:
    """Invert `to_components`. `array` converts a list of entries to an array."""

    def entry(tensor: str, *index: int) -> Values:
        if tensor not in _TRACES:
            return parts[_name(tensor, index)]
        if index == (2, 2):
            return parts[_TRACES[tensor]] / 3 - parts[f"{tensor}.xx"] - parts[f"{tensor}.yy"]
        value = parts[_name(tensor, tuple(sorted(index)))]
        return value + parts[_TRACES[tensor]] / 3 if index[0] == index[1] else value

    def nest(tensor: str, rank: int, *index: int) -> Values:
        if len(index) == rank:
            return entry(tensor, *index)
        return array([nest(tensor, rank, *index, i) for i in range(3)])

    return {tensor: nest(tensor, rank) for tensor, (_, _, rank) in TENSORS.items()}
