"""Reading text files, with detection of their encoding and line endings."""

import codecs
import gzip
import io
import logging
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TextIO

_GZIP = b"\x1f\x8b"
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def read_text(path: Path, limit: int, encoding: str | None = None) -> str:
    """Read a file of at most `limit` bytes as text, with line feeds as line endings."""
    return decoded(path, read_bytes(path, limit), encoding)


def read_bytes(path: Path, limit: int) -> bytes:
    """Read a file, or raise `ValueError` if it is unreadable or larger than `limit` bytes."""
    try:
        too_large = path.stat().st_size > limit
        with path.open("rb") as file:
            raw = b"" if too_large else file.read(limit + 1)  # a pipe has no size
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from error
    if too_large or len(raw) > limit:
        raise ValueError(f"{path} is larger than the limit of {limit // 2**20} MiB; split it")
    return raw


def decoded(path: Path, raw: bytes, encoding: str | None = None) -> str:
    """Decode a file's bytes in the given encoding, or else in the detected one."""
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", _GZIP)):
        raise ValueError(f"{path} is an archive or an old workbook; save it as CSV or as .xlsx")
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
    for end in ("\r\r\n", "\r\n", "\r"):
        text = text.replace(end, "\n")
    return text.lstrip("\ufeff").rstrip("\x1a")


def lines_of(text: str) -> Iterator[str]:
    """Yield the lines of a text, without splitting all of it at once."""
    start = 0
    while start <= len(text):
        stop = text.find("\n", start + 2**16) % (len(text) + 1)
        yield from text[start:stop].split("\n")
        start = stop + 1


def open_stream(path: Path, encoding: str | None = None) -> TextIO:
    """Open a plain or gzipped file of any size as a text stream. It must be mostly ASCII."""
    try:
        file: Any = path.open("rb")
        if file.peek(2).startswith(_GZIP):
            file.close()
            file = gzip.open(path)  # noqa: SIM115
        head = file.peek(400)[:400]
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(
            f"cannot read {path}: {getattr(error, 'strerror', None) or error}"
        ) from error
    try:
        return io.TextIOWrapper(file, encoding or _marked_encoding(head) or "utf-8", "replace")
    except LookupError:
        raise ValueError(f"{encoding!r} is not an encoding") from None


def _marked_encoding(raw: bytes) -> str | None:
    """Detect a Unicode encoding from the bytes, or return None for a legacy code page."""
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
    """Guess the code page: Greek if two of α, β, κ and θ then stand alone, otherwise Western."""
    greek = raw[:100_000].decode("cp1253", "replace")
    return "cp1253" if len(set(re.findall(r"\b[αβκθ]\b", greek))) > 1 else "cp1252"
