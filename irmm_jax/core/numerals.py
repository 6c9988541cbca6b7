"""Parsers of numbers, lists and ranges."""

import math
import re
from decimal import Decimal
from fractions import Fraction

import numpy as np

_DECIMAL = re.compile(r"[+-]?(?:\d++\.?\d*+|\.\d++)(?:[eEdD][+-]?\d+)?", re.ASCII)
_MINUS_SIGNS = str.maketrans(dict.fromkeys("−–‐‑", "-"))
FOOTNOTE_MARKS = "*†‡§¶ᵃᵇᶜᵈᵉ"
PLUS_MINUS = re.compile(r"±|\+/-|\+-")
_SCALE = r"\s*([eE][+-]?\d{1,3})?\s*(%)?"
_CONCISE = re.compile(rf"([+-]?\d*+\.?\d*+)\s*\((\d++\.?\d*+)\){_SCALE}")
_FACTORED = re.compile(rf"\(([^±+]*+)(?:{PLUS_MINUS.pattern})([^)]*+)\){_SCALE}")
_LONGEST_RANGE = 50_000_000


def parse_number(text: str) -> float:
    """Parse a decimal or a fraction, allowing Fortran's D exponent and a typographic minus."""
    parts = text.translate(_MINUS_SIGNS).strip().split("/")
    if len(parts) > 2 or not all(_DECIMAL.fullmatch(part) for part in parts):
        raise ValueError(f"{text!r:.40} is not a finite number")
    top, *bottom = (float(part.lower().replace("d", "e")) for part in parts)
    if bottom == [0]:
        raise ValueError(f"{text!r} divides by zero")
    return top / bottom[0] if bottom else top


def parse_measured(text: str) -> tuple[float, float]:
    """Parse a value and its error, as in 0.87 ± 0.02, 0.87(2) or 87%. A missing error is NaN."""
    plain = text.translate(_MINUS_SIGNS).strip().rstrip(FOOTNOTE_MARKS).strip()
    try:
        if concise := _CONCISE.fullmatch(plain):
            digits, last, power, percent = concise.groups("")
            places = 0 if "." in last else len(digits.partition(".")[2])
            scale = _power(power) - 2 * bool(percent)
            return _shifted(digits, scale), _shifted(last, scale - places)
        if concise := _FACTORED.fullmatch(plain):
            scale = _power(concise[3] or "") - 2 * bool(concise[4])
            return _shifted(concise[1], scale), _shifted(concise[2], scale)
        value, *errors = (x.strip() for x in PLUS_MINUS.split(plain, 1))
        if not errors:
            return _with_percent(value), math.nan
        # In 0.87 ± 2% the error is relative, and in 87% ± 2% it is not.
        if value.endswith("%"):
            return _with_percent(value), _with_percent(errors[0].removesuffix("%") + "%")
        unit = abs(parse_number(value)) if errors[0].endswith("%") else 1
        return parse_number(value), unit * _with_percent(errors[0])
    except ValueError:
        return parse_number(text), math.nan  # which complains of the whole text


def _with_percent(text: str) -> float:
    return _shifted(text[:-1], -2) if text.endswith("%") else parse_number(text)


def _power(text: str) -> int:
    return int(text[1:] or 0)


def _shifted(text: str, power: int) -> float:
    return float(Decimal(repr(parse_number(text))).scaleb(power))


def parse_values(text: str, allows_infinity: bool = False) -> np.ndarray:
    """Parse a value, or a list of values, ranges `a:b:n` and logarithmic ranges `a:b:n:log`."""
    infinities = ("inf", "infinity", "∞") if allows_infinity else ()
    items = [
        np.array(math.inf) if item.strip().lower() in infinities else _parse_item(item)
        for item in text.split(",")
    ]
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
        return _even(start, stop, int(count))
    if min(start, stop) <= 0:
        raise ValueError(f"the ends of the log range {text!r} must be positive")
    values = np.geomspace(start, stop, int(count))
    unit = 10.0 ** np.floor(np.log10(values) - 2)
    for k in np.flatnonzero(abs(np.round(values / unit) * unit - values) < 1e-14 * values):
        values[k] = float(f"{values[k]:.12g}")  # 0.1, not 0.09999999999999999
    return values


def _even(start: float, stop: float, count: int) -> np.ndarray:
    """Return evenly spaced points, each correctly rounded, so that 0:1:11 contains exactly 0.3."""
    ends = [
        Fraction(repr(x)) if len(repr(x)) < 16 else Fraction(x).limit_denominator(999)
        for x in (start, stop)
    ]
    unit = math.lcm(*(x.denominator for x in ends))
    first, last, gaps = *(int(x * unit) for x in ends), max(count - 1, 1)
    if list(map(float, ends)) != [start, stop] or max(abs(first), abs(last), unit) * gaps > 2**53:
        return np.linspace(start, stop, count)
    return (first * gaps + (last - first) * np.arange(count)) / (unit * gaps)
