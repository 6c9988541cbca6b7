"""The result of a search for an event."""

from typing import Any, NamedTuple

import jax

from ...backends.kernel import Results, Signature


class _Fields(NamedTuple):
    time: jax.Array
    height: jax.Array
    status: jax.Array


@jax.tree_util.register_pytree_with_keys_class
class Event(_Fields):
    """When something happens in each member, and how large it is.

    Attributes:
        time: on the run's clock; NaN where there is no such event.
        height: the output then, less its stationary value; for a crossing, the output itself.
        status: one `Status` code for each member.
        backend: what ran the search. It is not one of the tuple's three items.

    >>> event = irmm.overshoot(irmm.Gas(0.8, 0.5), irmm.State(), "theta")
    >>> print(event.time, irmm.Status(int(event.status)).name)
    nan NO_EVENT
    """

    _backend = Signature("xla")

    @classmethod
    def of(cls, solved: Results) -> "Event":
        """From the results of a search."""
        return cls.tree_unflatten(solved["_backend"], [solved[name] for name in cls._fields])

    @property
    def backend(self) -> str:
        """The back end that ran: `"llvm"`, `"ptx"`, `"pallas"` or `"xla"`."""
        return self._backend.name

    def tree_flatten_with_keys(self) -> tuple[Any, Signature]:
        keys = map(jax.tree_util.GetAttrKey, self._fields)
        return list(zip(keys, self, strict=True)), self._backend

    @classmethod
    def tree_unflatten(cls, backend: Signature, fields: Any) -> "Event":
        event = cls(*fields)
        event._backend = backend
        return event


def unpack(solved: Results) -> Results:
    """An event's results for a scan, which has an axis `time` and so calls them `event_time`."""
    return {**solved, "event_time": solved["time"]}
