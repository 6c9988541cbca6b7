"""Normalisation of names, and detection of misspellings."""

import re
import unicodedata
from collections.abc import Iterable
from difflib import get_close_matches

from ...core.numerals import FOOTNOTE_MARKS

_UNIT = re.compile(r"\s*[(\[]([^()\[\]]*)[)\]]$")
_GREEK = {"α": "alpha", "β": "beta", "κ": "kappa", "θ": "theta", "τ": "tau"}
_SYNONYMS = {"t_t": "temp_trans", "t_r": "temp_rot"}


def canonical(name: str) -> str:
    """Normalise a key or a heading to the package's spelling, dropping any unit in brackets."""
    name = unicodedata.normalize("NFKC", name[:200].rstrip(FOOTNOTE_MARKS)).casefold()
    name = re.sub(r"[$\\{}\u200b\ufeff]", "", name).strip()
    name = _UNIT.sub("", name) or name
    name = "".join(_GREEK.get(letter, letter) for letter in name)
    name = re.sub(r"[\s_-]+", "_", name)
    return _SYNONYMS.get(name, name)


def unit_of(heading: str) -> str:
    """Return the unit in brackets at the end of a heading, or an empty string."""
    unit_match = _UNIT.search(heading[:200].strip())
    return unit_match[1].strip() if unit_match else ""


def misspelling_of(name: str, known: Iterable[str]) -> str | None:
    """Return the known name that `name` was probably meant to be."""
    known = list(known)
    words = name.split("_")
    for other in known:
        stem = name.rstrip("_0") == other or sorted(name) == sorted(other)
        if stem or other.replace("_", "") == "".join(words) or (len(words) > 1 and other in words):
            return other
    return next(iter(get_close_matches(name, known, n=1, cutoff=0.65)), None)
