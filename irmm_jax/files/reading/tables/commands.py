"""Interpretation of the commands that a log of LAMMPS or LIGGGHTS echoes."""

import re
from copy import deepcopy
from dataclasses import dataclass, field
from pathlib import Path

from .population import Population

REMEDY = "use `compute rot all erotate/sphere` and `thermo_style custom step time ke c_rot`"
# The temperatures with which KinEng is the energy of the grains' thermal translation.
_THERMAL = ("temp", "temp/com", "temp/deform", "temp/profile")
_ENERGIES = {"ke": "energy_trans", "erotate/sphere": "energy_rot"}
_BREAKS = ("reset_timestep", "clear", "read_restart", "minimize", "rerun")


@dataclass
class Script:
    """The settings that the commands so far have made."""

    units: str = "lj"
    norm: str = ""
    temperature: str = "thermo_temp"  # the compute from which KinEng comes
    timestep: float | None = None
    dimensions: float | None = None
    atoms: float | None = None
    computes: dict[str, list[str]] = field(default_factory=dict)  # group and style, by name
    fixes: dict[str, str] = field(default_factory=dict)  # the style, by name
    interruption: str = ""  # a command since the last run that breaks the series of rows
    population: Population = field(default_factory=Population)

    def read(self, line: str) -> None:
        """Update the settings from one line.

        A command with variables is echoed again without them.
        """
        if count_match := re.match(
            r"\s*(?:loop time of .* with|created)\s+(\d+) atoms", line, re.I
        ):
            self.atoms = float(count_match[1])
        line = re.sub(r"(?i)^\s*(unit|time) (style|step)\s*:", r"\1\2", line.partition("#")[0])
        words = [] if "$" in line else line.lower().replace(",", " ").split()
        self.population.read(words)
        match words:
            case ["units" | "unitstyle", units]:
                self.units = units
            case ["timestep", size] if re.fullmatch(r"(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", size):
                self.timestep = float(size)
            case ["dimension", "2" | "3" as count]:
                self.dimensions = float(count)
            case ["thermo_style", *_]:  # which undoes thermo_modify
                self.norm, self.temperature = "", "thermo_temp"
            case ["thermo_modify", *options]:
                following = dict(zip(options, options[1:], strict=False))  # noqa: RUF007
                self.norm = following.get("norm", self.norm)
                self.temperature = following.get("temp", self.temperature)
            case ["compute", name, group, style, *_]:
                self.computes[name] = [group, re.sub("/(kk|omp)$", "", style)]
            case ["fix", name, _, style, *_]:
                self.fixes[name] = style
            case ["unfix", name]:
                self.fixes.pop(name, None)
            case [command, *_] if command in _BREAKS:
                self.interruption = command

    @property
    def is_per_grain(self) -> bool:
        """Whether energies are divided by the number of grains, as in the units `lj` by default."""
        return self.norm in ("yes", "on", "true", "1") if self.norm else self.units == "lj"

    def continues(self, run: "Script") -> bool:
        """Return whether the next run's rows mean what this earlier run's do, and follow them."""
        meanings = {(x.units, x.is_per_grain, x.temperature) for x in (self, run)}
        return len(meanings) == 1 and not self.interruption and run.interruption != "minimize"

    def begin_run(self) -> "Script":
        """Return the settings of the run that begins now."""
        run, self.interruption = deepcopy(self), ""
        return run

    def _compute_of(self, heading: str) -> list[str]:
        """Return the group and the style of the compute behind a column; empty if there is none."""
        return self.computes.get(heading.lower().removeprefix("c_"), ["", ""])

    def energies(self, header: list[str]) -> dict[str, str]:
        """Return the headings of the columns that are declared as energies."""
        styles = {x: self._compute_of(x)[1] for x in header}
        return {_ENERGIES[style]: x for x, style in styles.items() if style in _ENERGIES}

    def require_modelled(self, path: Path, header: list[str]) -> None:
        """Raise `ValueError` if a command gives these columns a meaning that is not modelled."""
        names = [x.lower() for x in header]
        group, style = self.computes.get(self.temperature, ["all", "temp"])
        fixes = {x.partition("/")[0] for x in self.fixes.values()}
        groups = {self._compute_of(x)[0] for x in self.energies(header).values()}
        has_ke, is_timed = "kineng" in names, "time" in names
        causes = {
            f"thermo_modify temp makes KinEng that of {style} on the group {group}": has_ke
            and (group != "all" or style not in _THERMAL),
            "an energy is computed for a group other than all": groups - {"all"},
            "under fix dt/reset the steps are no times": "dt/reset" in self.fixes.values()
            and not is_timed,
            "under fix deform KinEng includes the flow, without thermo_modify temp on a compute "
            "temp/deform": has_ke and "deform" in fixes and style in _THERMAL[:2],
            "the energies under fix rigid or multisphere are of clumps, not spheres": fixes
            & {"rigid", "multisphere"},
            "the last rows are of minimize, and not of a run": self.interruption == "minimize",
        }
        for cause in (cause for cause, applies in causes.items() if applies):
            raise ValueError(f"{path}: {cause}; measure a dump instead, or {REMEDY}")
