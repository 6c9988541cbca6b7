"""Numbers, lists and ranges as people type them."""

import re

import numpy as np

_DECIMAL = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][+-]?\d+)?", re.ASCII)
_MINUS_SIGNS = str.maketrans(dict.fromkeys("−–‐‑", "-"))
_LONGEST_RANGE = 50_000_000


def parse_number(text: str) -> float:
    """A decimal, perhaps with Fortran's D or a typographic minus, or a fraction of two."""
    parts = text.translate(_MINUS_SIGNS).strip().split("/")
    if len(parts) > 2 or not all(_DECIMAL.fullmatch(part) for part in parts):
        raise ValueError(f"{text!r:.40} is not a finite number")
    top, *bottom = (float(part.lower().replace("d", "e")) for part in parts)
    if bottom == [0]:
        raise ValueError(f"{text!r} divides by zero")
    return top / bottom[0] if bottom else top


def parse_values(text: str) -> np.ndarray:
    """A value; or a list whose items are values, ranges `a:b:n` and log ranges `a:b:n:log`."""
    items = [_parse_item(item) for item in text.split(",")]
    return items[0] if len(items) == 1 else np.concatenate([np.atleast_1d(x) for x in items])


def _parse_item(text: str) -> np.ndarray:
    parts = [part.strip() for part in text.split(":")]
    if len(parts) == 1:
        return np.array(parse_number(text))
    if len(parts) < 3 or [part.lower() for part in parts[3:]] not in ([], ["log"]):
        raise ValueError(f"{text!r} is not a range; write start:stop:count or start:stop:count:log")
    start, stop, count = map(parse_number, parts[:3])
    if not count.is_integer() or count < 1 + (start != stop):
        raise ValueError(f"the count in {text!r} must be a whole number, 2 or more for two ends")
    if count > _LONGEST_RANGE:
        raise ValueError(f"{text!r} has more than the limit of {_LONGEST_RANGE:,} points; split it")
    if len(parts) == 3:
        return np.linspace(start, stop, int(count))
    if min(start, stop) <= 0:
        raise ValueError(f"the ends of the log range {text!r} must be positive")
    return np.geomspace(start, stop, int(count))
