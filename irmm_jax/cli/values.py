"""Conversion of the options' text to the library's arguments."""

import math
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..analysis.catalogue import OPTIONS
from ..core.numerals import parse_number, parse_values
from ..files.reading.spelling import canonical
from ..files.reading.tables.table import Reading
from ..model.driving.protocols import Schedule
from ..model.names import PARAMETERS, RATES
from .options import NUMERIC


@contextmanager
def naming(option: str) -> Iterator[None]:
    """Prefix the option's name to any `ValueError` raised within the context."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"--{option.replace('_', '-')}: {error}") from None


def arguments(options: dict[str, Any]) -> dict[str, Any]:
    """Parse the options that were given."""
    given = {name: x for name, x in options.items() if x is not None and x is not False}
    for name, text in given.items():
        with naming(name):
            if name in RATES and "@" in text:
                given[name] = _schedule(text.removesuffix(","))
            elif name in NUMERIC and isinstance(text, str):
                values = parse_values(text.removesuffix(","), allows_infinity=name == "horizon")
                given[name] = np.atleast_1d(values) if text.endswith(",") else values
                if name in OPTIONS and name != "times" and not given[name].ndim:
                    given[name] = (
                        int(values) if name == "seed" and values % 1 == 0 else float(values)
                    )
            elif name == "missing":
                given[name] = _missing(text)
            elif name == "watch":
                given[name] = names(text) if "," in text else text
            elif name in ("outputs", "wrt", "free"):
                given[name] = names(text)
    return given


def names(text: str | None) -> list[str] | None:
    """Parse a comma-separated list of names."""
    return None if text is None else [canonical(x) for x in text.split(",") if x.strip()]


def interval(text: str) -> tuple[float, float]:
    """Parse an interval `low:high`."""
    ends = text.split(":")
    if len(ends) != 2:
        raise ValueError(f"{text!r} is not of the form low:high")
    return parse_number(ends[0]), parse_number(ends[1])


def assignments(texts: Iterable[str]) -> dict[str, str]:
    """Parse `name=value` pairs, given separately or separated by commas."""
    pairs = {}
    for pair in (pair for text in texts for pair in text.split(",")):
        name, equals, value = pair.partition("=")
        if not equals:
            raise ValueError(f"{pair!r} is not of the form name=value")
        pairs[canonical(name)] = value
    return pairs


def reading(options: dict[str, Any]) -> Reading:
    """Remove the options that describe a table from `options`, and return them."""
    columns = {}
    for pair in options.pop("column"):
        name, equals, heading = pair.partition("=")
        if not (equals and heading):
            raise ValueError(f"--column: {pair!r} is not of the form NAME=HEADING")
        columns[canonical(name)] = heading
    return Reading(options.pop("encoding"), options.pop("decimal"), options.pop("sheet"), columns)


def ranges(options: dict[str, Any]) -> dict[str, str]:
    """Remove the parameters that are ranges without a count from `options`, and return them."""
    pattern = re.compile(r"[^:,]+:[^:,]+(:\s*log)?", re.IGNORECASE)
    found = [name for name in PARAMETERS if pattern.fullmatch(options.get(name) or "")]
    return {name: options.pop(name) for name in found}


def _missing(text: str) -> str | float | dict[str, float]:
    if text.lower() == "skip":
        return "skip"
    if "=" in text:
        pairs = assignments([text.removesuffix(",")]).items()
        return {status: float(parse_values(x, allows_infinity=True)) for status, x in pairs}
    return math.inf if text.lower() == "inf" else parse_number(text)


def _schedule(text: str) -> Schedule:
    pieces = [piece.split("@") for piece in text.split(",")]
    if any(len(piece) != 2 for piece in pieces):
        raise ValueError(f"{text!r} is not a schedule; write rate@time,rate@time")
    rates, times = ([parse_number(x) for x in column] for column in zip(*pieces, strict=True))
    return Schedule(times[1:], rates) if times[0] == 0 else Schedule(times, [0.0, *rates])
