"""The kinds of grain that the commands of a log create."""

from dataclasses import dataclass, field

_PROPERTIES = ("diameter", "mass", "density")
_SPREADS = ("range", "poly", "uniform", "gaussian", "lognormal")  # of sizes, in a fix that inserts
_ALL = ("group", "all")

Selection = tuple[str, str]  # of `set`: a style, such as type or group, and a name


@dataclass
class Population:
    """The sizes, masses and groups that the commands so far have given the grains."""

    values: dict[str, dict[Selection, str]] = field(default_factory=dict)  # by property
    types: set[str] = field(default_factory=set)  # that grains have been given
    spread: str = ""  # a command that draws sizes from a distribution
    groups: dict[str, int] = field(default_factory=dict)  # the number of grains, by name
    frozen: dict[str, str] = field(default_factory=dict)  # the group, by the name of the fix

    def read(self, words: list[str]) -> None:
        """Update the population from the words of one line, in lower case."""
        match words:
            case ["clear"]:
                vars(self).update(vars(Population()))
            case [count, "atoms", "in", "group", name] if count.isdecimal():
                self.groups[name] = int(count)
            case ["create_atoms", kind, *_]:
                self.types.add(kind)
            case ["mass", kind, value]:
                self._assign("mass", ("type", kind), value)
            case ["set", style, name, *settings]:
                for keyword, value in zip(settings, settings[1:], strict=False):  # noqa: RUF007
                    if keyword in _PROPERTIES:
                        self._assign(keyword, (style, name), value)
                    elif keyword.partition("/")[0] == "type":
                        self.types.add(value)
            case ["fix", name, group, "freeze", *_]:
                self.frozen[name] = group
            case ["fix", name, group, "setforce", *force] if _are_zeros(force[:3]):
                self.frozen[name] = group
            case ["unfix", name]:
                self.frozen.pop(name, None)
            case ["fix", name, _, "pour" | "particletemplate/sphere", *settings]:
                self._insert(name, settings)

    def _assign(self, keyword: str, selection: Selection, value: str) -> None:
        """Note that some grains get a value, which replaces all others if they are all."""
        if selection == _ALL or selection[1] == "*":
            self.values[keyword] = {_ALL: value}
        else:
            self.values.setdefault(keyword, {})[selection] = value

    def _insert(self, fix: str, settings: list[str]) -> None:
        """Note the sizes of the grains that a fix inserts."""
        for keyword, style, value, last in zip(
            settings, settings[1:], settings[2:], [*settings[3:], ""], strict=False
        ):
            if keyword not in ("diam", "radius"):
                continue
            if style not in _SPREADS:
                self._assign(keyword, ("fix", fix), value)
            elif not (style == "range" and value == last):
                self.spread = f"fix {fix} draws the sizes from a distribution"

    @property
    def walls(self) -> int:
        """The number of grains that are frozen, as far as the log tells it."""
        return sum(self.groups.get(x, 0) for x in set(self.frozen.values()) - {"all"})

    @property
    def mixture(self) -> str:
        """A clause that says how the grains that move differ, or nothing if they seem alike."""
        for keyword, assigned in self.values.items():
            walls = {("group", group) for group in self.frozen.values()}
            kept = {which: x for which, x in assigned.items() if which not in walls}
            if self.types and all(("type", kind) in kept for kind in self.types):
                kept = {("type", kind): kept["type", kind] for kind in self.types}
            elif keyword == "diameter" and any(("type", kind) in kept for kind in self.types):
                kept.setdefault(_ALL, "1")  # that of the types which were given none
            values = sorted(set(map(_normalised, kept.values())))
            if any(x.startswith("v_") for x in values):
                return f"a variable gives each grain its {keyword}"
            if len(values) > 1:
                return f"the commands set the {keyword} to {' and '.join(values)}"
        return self.spread


def _normalised(word: str) -> str:
    """Return a number in one spelling, or any other word unchanged."""
    try:
        return f"{float(word):g}"
    except ValueError:
        return word


def _are_zeros(words: list[str]) -> bool:
    return [_normalised(word) for word in words] == ["0"] * 3
