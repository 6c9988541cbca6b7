"""The result of a search for an event."""

from collections.abc import Hashable, Iterable
from typing import NamedTuple

import jax
import numpy as np

from ...backends.kernel import Results, Signature
from ...core.checks import namespace

_KEYS = ("time", "height", "statuses")  # of the results for several outputs


class _Fields(NamedTuple):
    time: jax.Array
    height: jax.Array
    status: jax.Array


@jax.tree_util.register_pytree_with_keys_class
class Event(_Fields):
    """The time and the size of an event in each member.

    If several outputs were watched, each field has a last axis that runs over them.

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
        fields = _stacked({x: solved[x] for x in _KEYS}) if "statuses" in solved else solved
        return cls.tree_unflatten(solved["_backend"], [fields[name] for name in cls._fields])

    @property
    def backend(self) -> str:
        """The back end that ran: `"llvm"`, `"ptx"`, `"pallas"` or `"xla"`."""
        return self._backend.name

    def _replace(self, **changes: jax.Array) -> "Event":
        """Return a copy with new values for some fields, from the same back end."""
        return self.tree_unflatten(self._backend, super()._replace(**changes))

    __replace__ = _replace  # for `copy.replace`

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
    if "statuses" in solved:
        solved = _along_outputs(solved)
    return {**solved, "event_time": solved["time"]}


def _along_outputs(solved: Results) -> Results:
    """Stack the results of several outputs along a last axis."""
    xp = namespace(solved["time"][0])
    time, height, statuses = (xp.stack(solved[name], -1) for name in _KEYS)
    return {"time": time, "height": height, "status": statuses.astype(np.int8)}


_stacked = jax.jit(_along_outputs)
