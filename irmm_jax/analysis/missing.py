"""What a reduction or a study does with members that have no value."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ..core.checks import Values, namespace, require_known
from ..core.status import Status


class Missing(NamedTuple):
    """A policy for missing values, which are NaN in a member whose status is not `SUCCESS`.

    Attributes:
        skips: whether they are left out.
        replacements: otherwise, for each status code, the number that stands in; NaN for none.
    """

    skips: bool
    replacements: tuple[float, ...]

    @classmethod
    def of(cls, given: Any) -> "Missing | None":
        """Read None, `"skip"`, a number, or a dict of numbers by status."""
        replacements = dict.fromkeys(Status, math.nan)
        if given is None or (isinstance(given, str) and given == "skip"):
            return None if given is None else cls(True, tuple(replacements.values()))
        by_status = given if isinstance(given, Mapping) else dict.fromkeys(list(Status)[1:], given)
        for key, number in by_status.items():
            if not isinstance(number, Real) or isinstance(number, bool) or math.isnan(number):
                raise ValueError(
                    f"missing must be 'skip', a number, or a dict of them by status, not {given!r}"
                )
            name = key.name if isinstance(key, Status) else str(key)
            require_known([name.lower()], [x.name.lower() for x in list(Status)[1:]], "a failure")
            replacements[Status[name.upper()]] = float(number)
        return cls(False, tuple(replacements.values()))

    def described(self) -> str | dict[str, float]:
        """Return the policy as data for JSON."""
        pairs = zip(Status, self.replacements, strict=True)
        return "skip" if self.skips else {x.name.lower(): y for x, y in pairs if not math.isnan(y)}

    def covers(self, status: Values) -> Values:
        """Return whether the policy deals with the missing values of members with these codes."""
        if self.skips:
            return status != int(Status.SUCCESS)
        return namespace(status).asarray(~np.isnan(self.replacements))[status]

    def filled(self, values: Values, status: Values) -> Values:
        """Replace the missing values, given a status that broadcasts against them."""
        if self.skips:
            return values
        xp = namespace(values, status)
        return xp.where(
            xp.isnan(values), xp.asarray(self.replacements, values.dtype)[status], values
        )
