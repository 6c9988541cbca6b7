"""The result of a search for an event."""

from collections.abc import Hashable, Iterable
from typing import NamedTuple

import jax

from ...backends.kernel import Results, Signature


class _Fields(NamedTuple):
    time: jax.Array
    height: jax.Array
    status: jax.Array


@jax.tree_util.register_pytree_with_keys_class
class Event(_Fields):
    """The time and the size of an event in each member.

    Attributes:
        time: on the run's clock; NaN where there is no such event.
        height: the output then, less its stationary value; for a crossing, the output itself.
        status: one `Status` code for each member.
        backend: what ran the search. It is not one of the tuple's three items.

    Examples:
        >>> event = irmm.overshoot(irmm.Gas(0.8, 0.5), irmm.State(), "theta")
        >>> print(event.time, irmm.Status(int(event.status)).name)
        nan NO_EVENT
    """

    _backend = Signature("xla")

    @classmethod
    def of(cls, solved: Results) -> "Event":
        """Build an event from the results of a search."""
        return cls.tree_unflatten(solved["_backend"], [solved[name] for name in cls._fields])

    @property
    def backend(self) -> str:
        """The back end that ran: `"llvm"`, `"ptx"`, `"pallas"` or `"xla"`."""
        return self._backend.name

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Hashable, jax.Array]], Signature]:
        keys = map(jax.tree_util.GetAttrKey, self._fields)
        return list(zip(keys, self, strict=True)), self._backend

    @classmethod
    def tree_unflatten(cls, backend: Signature, fields: Iterable[jax.Array]) -> "Event":
        event = cls(*fields)
        event._backend = backend
        return event


def unpack(solved: Results) -> Results:
    """Rename `time` to `event_time`, since a scan reserves that name for its axis."""
    return {**solved, "event_time": solved["time"]}
