"""The range of a parameter in a study, on a linear or a logarithmic scale."""

import math
from typing import Any, NamedTuple

import numpy as np

from ...core.numerals import parse_number


class Interval(NamedTuple):
    """A range of values, which is spanned evenly or, if `is_log`, by equal factors."""

    low: float
    high: float
    is_log: bool = False

    @classmethod
    def of(cls, name: str, given: Any) -> "Interval":
        """Read `(low, high)`, `(low, high, "log")`, or the same as text with colons."""
        try:
            parts = given.split(":") if isinstance(given, str) else list(given)
            low, high = (parse_number(x) if isinstance(x, str) else float(x) for x in parts[:2])
            is_log = {(): False, ("log",): True}[tuple(str(x).strip().lower() for x in parts[2:])]
        except (TypeError, ValueError, KeyError):
            low, high, is_log = math.nan, math.nan, False
        if not -math.inf < low < high < math.inf:
            raise ValueError(
                f"the range of {name} must be a lower and a higher value, and perhaps 'log', "
                f"not {given!r}"
            )
        if is_log and low <= 0:
            raise ValueError(f"the ends of the logarithmic range of {name} must be positive")
        return cls(low, high, is_log)

    def __str__(self) -> str:
        return f"[{self.low:g}, {self.high:g}]" + " (log)" * self.is_log

    def at(self, share: np.ndarray) -> np.ndarray:
        """Return the values at these shares of the range, from 0 to 1."""
        low, high = self.low, self.high
        values = (
            low ** (1 - share) * high**share if self.is_log else low * (1 - share) + high * share
        )
        return np.clip(values, low, high)

    def slope(self, share: np.ndarray) -> np.ndarray | float:
        """Return the derivative of `at`."""
        if self.is_log:
            return self.at(share) * (math.log(self.high) - math.log(self.low))
        return self.high - self.low
