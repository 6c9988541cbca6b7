"""Text as people save and type it: encodings, names and numbers."""

import codecs
import logging
import re
import unicodedata
from collections.abc import Iterable
from difflib import get_close_matches
from pathlib import Path

import numpy as np

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_GREEK = {"α": "alpha", "β": "beta", "κ": "kappa", "θ": "theta", "τ": "tau"}
_SYNONYMS = {"t_t": "temp_trans", "t_r": "temp_rot"}
_DECIMAL = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][+-]?\d+)?", re.ASCII)
_MINUS_SIGNS = str.maketrans(dict.fromkeys("−–‐‑", "-"))
_LONGEST_RANGE = 50_000_000


def read_text(path: Path, limit: int, encoding: str | None = None) -> str:
    """The text of a file, with its lines ended by a line feed."""
    try:
        too_large = path.stat().st_size > limit
        with path.open("rb") as file:
            raw = b"" if too_large else file.read(limit + 1)  # a pipe has no size
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from error
    if too_large or len(raw) > limit:
        raise ValueError(f"{path} is larger than the limit of {limit // 2**20} MiB; split it")

    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path} is a workbook or an archive; save it as CSV")
    encoding = encoding or _marked_encoding(raw)
    if encoding is None:
        encoding = _code_page(raw)
        logging.getLogger("irmm_jax").warning(f"{path} is not UTF-8; it was read as {encoding}.")
    try:
        text = raw.decode(encoding)
    except LookupError:
        raise ValueError(f"{encoding!r} is not an encoding") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ValueError(f"{path}, line {line}: not {encoding} text; save it as UTF-8") from None
    if "\0" in text:
        raise ValueError(f"{path} is not a text file")
    return re.sub("\r+\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if raw.startswith(mark):
            return encoding
    even, odd = raw[:400:2], raw[1:400:2]
    for high_bytes, encoding in ((odd, "utf-16-le"), (even, "utf-16-be")):
        if high_bytes.count(0) > len(high_bytes) / 2:
            return encoding
    try:
        raw.decode("utf-8")
    except UnicodeDecodeError:
        # A code page rarely forms UTF-8's sequences by chance, so this would be damaged UTF-8.
        return None if raw.decode("utf-8", "ignore").isascii() else "utf-8"
    return "utf-8"


def _code_page(raw: bytes) -> str:
    """Western, unless two or more of α, β, κ and θ stand alone when it is read as Greek."""
    greek = raw[:100_000].decode("cp1253", "replace")
    return "cp1253" if len(set(re.findall(r"\b[αβκθ]\b", greek))) > 1 else "cp1252"


def canonical(name: str) -> str:
    """A key or a heading as the package spells it, without any unit in brackets."""
    name = unicodedata.normalize("NFKC", name).casefold().strip().strip("$\\\u200b\ufeff")
    name = re.sub(r"\s*[(\[][^()\[\]]*[)\]]$", "", name)
    name = "".join(_GREEK.get(letter, letter) for letter in name)
    name = re.sub(r"[\s_-]+", "_", name)
    return _SYNONYMS.get(name, name)


def misspelling_of(name: str, known: Iterable[str]) -> str | None:
    """The known name that `name` was probably meant to be."""
    known = list(known)
    words = name.split("_")
    for other in known:
        stem = name.rstrip("_0") == other or sorted(name) == sorted(other)
        if stem or other.replace("_", "") == "".join(words) or (len(words) > 1 and other in words):
            return other
    return next(iter(get_close_matches(name, known, n=1, cutoff=0.65)), None)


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
