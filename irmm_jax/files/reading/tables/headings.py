"""Identification of a table's columns from their headings."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from ....core.numerals import PLUS_MINUS
from ....model.driving.forces import FORCES
from ....model.names import TEMPERATURES
from ..spelling import canonical, misspelling_of

ENERGIES = {
    "energy_trans": "kineng ke c_ke e_kin ekin ene_kin trakineticenergy",
    "energy_rot": "roteng rke c_rke c_rot c_erot c_erotate e_rot erot ene_rot rotkineticenergy",
}
# Other names that people use. Each counts only where its proper name is missing.
_USUAL = {
    "alpha": "e e_n en e_normal cor cor_n normal_cor restitution normal_restitution "
    "restitution_coefficient coefficient_of_restitution coefficient_of_normal_restitution",
    "beta": "e_t et e_tangential beta_0 beta0 cor_t tangential_cor tangential_restitution "
    "coefficient_of_tangential_restitution",
    "friction": "mu μ friction_coefficient coefficient_of_friction sliding_friction friction_μ "
    "friction_mu friction_coefficient_μ friction_coefficient_mu",
    "temp_trans": "tt t_trans ttrans t_tr translational_temperature",
    "temp_rot": "tr t_rot trot rotational_temperature",
    "time": "t times position_t",
    "step": "timestep time_step",
    "particle": "track_id track trajectory particle_id",
    "angle": "orientation",
    **{x: f"position_{x}" for x in "xyz"},
    **ENERGIES,
    **{f"v{x}": f"v_{x}" for x in "xyz"},
    **{f"omega{x}": f"omega_{x} w{x} w_{x} ω{x} ω_{x}" for x in "xyz"},
}
_SIGNED = ("e_t", "et", "e_tangential", "cor_t", "tangential_cor")  # some define these as -β
_ERROR_WORD = "error|err|stderr|std|stdev|sd|se|sigma|σ|unc|uncertainty"
_ERROR_OF = re.compile(rf"(.+?)_?(?:{_ERROR_WORD}|±)|(?:(?:{_ERROR_WORD}|delta|u)_|[δσ]_?)(.+)")
_SHORT = {"x": "spin", "k": "kappa", "kap": "kappa"}
# These are needed too rarely to suspect a misspelling of them.
_RARE = (*FORCES, "friction", "volume_fraction", "step")
_UNCLEAR = ("t", "temp", "temperature")


class Role(NamedTuple):
    """The quantity that a column holds."""

    name: str
    is_error: bool = False
    negated: bool = False
    sign_is_unsure: bool = False


@dataclass(frozen=True)
class Vocabulary:
    """The column names to look for, and the rules for matching headings to them."""

    known: Sequence[str]
    chosen: Mapping[str, str] = field(default_factory=dict)  # the user's heading for a name
    elsewhere: Sequence[str] = ()  # given apart, so that no other name or near miss stands for them
    harmless: Sequence[str] | None = ()  # headings that are no misspellings; None for all
    with_errors: bool = True

    def __post_init__(self) -> None:
        for name in self.chosen:
            if name.removesuffix("_error") not in self.known:
                raise ValueError(f"--column: {name!r} is not one of {', '.join(self.known)}")

    @cached_property
    def usual(self) -> dict[str, str]:
        """The canonical name for each alias."""
        wanted = (name for name in self.known if name in _USUAL and name not in self.elsewhere)
        return {other: name for name in wanted for other in _USUAL[name].split()}

    def knows(self, heading: str) -> bool:
        """Return whether a column with this heading may be wanted."""
        chosen = (canonical(x.removeprefix("-")) for x in self.chosen.values())
        return (word := canonical(heading)) in self.known or word in self.usual or word in chosen

    def roles(self, where: str, headings: Sequence[str]) -> list[Role | None]:
        """Assign a role to each column, or None to one that is only carried along."""
        words, roles = list(map(canonical, headings)), self._chosen_roles(where, headings)

        def refuse(k: int, cause: str) -> ValueError:
            return ValueError(f"{where}, column {k + 1}: {cause}")

        def taken(name: str, is_error: bool = False) -> list[int]:
            return [k for k, role in roles.items() if role[:2] == (name, is_error)]

        for k, word in enumerate(words):
            if k not in roles and word in self.known and word not in self.chosen:
                if not taken(word):
                    roles[k] = Role(word)
                elif word != "frame":  # which trackpy saves twice, as its index and as a column
                    raise refuse(k, f"{word} heads two columns")
        named = {role.name for role in roles.values() if not role.is_error}
        for k, word in enumerate(words):
            name = self.usual.get(word)
            is_spare = name in ENERGIES and not named.isdisjoint(TEMPERATURES)
            if (
                k in roles
                or name is None
                or name in named
                or is_spare
                or _is_capital_t(headings, k)
            ):
                continue
            if others := taken(name):
                both = f"{headings[others[0]]!r} and {headings[k]!r}"
                raise refuse(k, f"both {both} may be {name}; choose with --column {name}=HEADING")
            roles[k] = Role(name, sign_is_unsure=word in _SIGNED)

        values = {x: role.name for k, role in roles.items() for x in (words[k], role.name)}
        values |= {word: name for word, name in self.usual.items() if taken(name)}
        for k, word in enumerate(words if self.with_errors else ()):
            if PLUS_MINUS.fullmatch(headings[k].strip()) or re.fullmatch(f"{_ERROR_WORD}|±", word):
                name = roles[k - 1].name if k - 1 in roles and not roles[k - 1].is_error else None
            else:
                error_match = _ERROR_OF.fullmatch(word)
                name = (
                    values.get(canonical(error_match[1] or error_match[2])) if error_match else None
                )
            if name and k not in roles and f"{name}_error" not in self.chosen:
                if taken(name, True):
                    raise refuse(k, f"the error of {name} has two columns")
                roles[k] = Role(name, is_error=True)

        absent = [x for x in self.known if not taken(x) and x not in (*self.elsewhere, *_RARE)]
        absent = [name for name in absent if not name.startswith(("second_", "energy_"))]
        if any(map(taken, ENERGIES)):  # a simulator's file, whose headings nobody typed
            absent = []
        for k, heading in enumerate(headings):
            if (
                k not in roles
                and heading
                and self.harmless is not None
                and words[k] not in self.harmless
            ):
                if heading in headings[:k] and not PLUS_MINUS.fullmatch(heading):
                    raise refuse(k, f"{heading} heads two columns")
                if cause := _suspicion(heading, absent, "temp_rot" in self.known):
                    raise refuse(k, cause)
        return [roles.get(k) for k in range(len(headings))]

    def _chosen_roles(self, where: str, headings: Sequence[str]) -> dict[int, Role]:
        roles = {}
        for name, text in self.chosen.items():
            wanted = text.removeprefix("-").strip()
            exact = [k for k, heading in enumerate(headings) if heading == wanted]
            places = exact or [
                k for k, x in enumerate(headings) if canonical(x) == canonical(wanted)
            ]
            if not places and wanted.isdecimal() and 0 < int(wanted) <= len(headings):
                places = [int(wanted) - 1]
            if len(places) != 1:
                count = "several columns are" if places else "no column is"
                raise ValueError(f"{where}: {count} headed {wanted!r}, as --column {name}= asks")
            base = name.removesuffix("_error")
            roles[places[0]] = Role(base, base != name, text.startswith("-"))
        return roles


def _is_capital_t(headings: Sequence[str], k: int) -> bool:
    """Return whether a heading T is a temperature. Alone beside T_t, T_r or a track, it is time."""
    capital = canonical(headings[k]) == "t" and headings[k].lstrip("$ ").startswith("T")
    others = set(map(canonical, headings))
    lone = sum(canonical(x) == "t" for x in headings) == 1
    return capital and not (lone and others & {"temp_trans", "temp_rot", "tt", "tr", "track_id"})


def _suspicion(heading: str, absent: Sequence[str], curves: bool) -> str | None:
    """Return an error message if an unknown heading may be meant as a missing column."""
    word = canonical(heading)
    if word in _UNCLEAR and "temp_trans" in absent and curves:
        return (
            f"{heading!r} may be the translational temperature or the mean of both, and is not "
            f"the time t; if it is T_t, pass --column temp_trans={heading}"
        )
    meant = _SHORT[word] if _SHORT.get(word) in absent else misspelling_of(word, absent)
    return meant and (
        f"{heading!r} looks like a misspelling of {meant}; correct it, pass "
        f"--column {meant}={heading!r}, or give it a name that is clearly something else"
    )
