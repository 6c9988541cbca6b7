"""The reader of TOML configuration files."""

import re
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from .spelling import canonical, misspelling_of
from .text import read_text

SIZE_LIMIT = 16 * 2**20
_QUOTED = re.compile(r"""("(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?)""")
# TOML's parser takes quadratic time on a key with many dots.
_DOTTED = re.compile(r"(?:\.[ \t]*+[\w-]++[ \t]*+){8}")


def read_config(path: Path, known: Iterable[str], command: str | None = None) -> dict[str, Any]:
    """Read the settings of a file under their canonical names. An unknown key is an error."""
    known = list(known)
    text = read_text(path, SIZE_LIMIT)
    bare = re.sub("#.*", "", _QUOTED.sub("q", text))
    if dotted := _DOTTED.search(bare):
        line = bare.count("\n", 0, dotted.start()) + 1
        raise ValueError(f"{path}, line {line}: a key has many dots, but settings have plain names")
    lines = [_standard(line) for line in text.split("\n")]
    try:
        document = tomllib.loads("\n".join(lines))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hint = 'note that a range needs quotes, as in "0:1:5"'
        raise ValueError(f"{path} is not valid TOML: {error}; {hint}") from None

    if (meant_for := document.pop("command", command)) != command:
        raise ValueError(f"{path} is for the command {meant_for}, not {command}")
    settings: dict[str, Any] = {}
    for key, value in document.items():
        pattern = re.compile(rf"\s*[\[\"']*{re.escape(key)}[\"']?\s*[=\].]")
        line = next((n for n, x in enumerate(lines, 1) if pattern.match(x)), 1)
        name, at = canonical(key), f"{path}, line {line}"
        if name not in known:
            meant = misspelling_of(name, known)
            hint = f"did you mean {meant}?" if meant else f"the keys are {', '.join(known)}"
            raise ValueError(f"{at}: {key!r} is not a setting of this command; {hint}")
        if name in settings:
            raise ValueError(f"{at}: {name} is set twice")
        items = value if isinstance(value, list) else [value]
        if not items or not all(isinstance(x, str | int | float) for x in items):
            raise ValueError(f"{at}: {key} must be a number, a text, or a list of them")
        settings[name] = value
    return settings


def _standard(line: str) -> str:
    """Normalise Greek keys, typographic minus signs and Fortran exponents outside quotes."""
    pieces = _QUOTED.split(line)
    for i in range(0, len(pieces), 2):
        piece = pieces[i].replace("−", "-").replace("\u00a0", " ")
        pieces[i] = re.sub(r"(?<=\d)[dD](?=[+-]?\d)", "e", piece)
    return re.sub(r"^(\s*)([\w-]+)(\s*=)", r'\1"\2"\3', "".join(pieces))
