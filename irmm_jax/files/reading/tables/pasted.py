"""Removal of Markdown marks and full-width characters from a pasted table."""

import re
import unicodedata

_FENCE_OR_RULE = re.compile(
    r"^[ \t]*(?:(?:```|~~~).*|\|?(?:[ \t]*:?-+:?[ \t]*\|)+[ \t]*:?-*:?[ \t]*)$", re.MULTILINE
)
# Digits at the end of a word are part of a name, and stay.
_WIDE_NUMBER = re.compile(r"(?<![^\W\d])[＋－]?[０-９．][０-９．，／％Ｅｅ＋－]*")


def plain(text: str) -> str:
    """Blank out Markdown's fences and rules, and convert full-width numbers to ASCII."""
    if any(mark in text for mark in ("```", "~~~", "-|", "- |", ":|", ": |")):
        text = _FENCE_OR_RULE.sub("", text)
    if text.isascii():
        return text
    if not any(mark in text for mark in ",;\t"):
        text = text.replace("，", ",")
    return _WIDE_NUMBER.sub(lambda number: unicodedata.normalize("NFKC", number[0]), text)
