"""Bounds on the watched outputs of a gas, from its linearised equations."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

from ...core.arithmetic import Real, or_nan
from ...core.polynomial import total
from ...model.derived import depends_on_cumulants
from ...model.driving.forces import FORCES
from ...model.maxwell.excesses import for_excesses
from ...model.maxwell.hierarchy import FOURTH, axial
from ...model.names import HEAT
from ...solvers.futures import Future
from ...solvers.members import Members, Snapshot
from ...solvers.stepped.linearised import linearised_futures
from ...solvers.stepped.maxwell import MaxwellEquations
from .watching import Question

_SCALARS = ("spin", *FOURTH)
_ISOTROPIC = 1e-4  # the other moments of a sheared gas, below which their squares do not matter


def watched_futures(
    question: Question, member: Members, now: Snapshot, rates: Mapping[str, Real], resolution: Real
) -> list[Future]:
    """Bound each watched output at all later times, under these constant rates."""
    equations = question.equations
    if isinstance(equations, MaxwellEquations) and equations.is_sheared:
        forces = tuple(name for name in FORCES if name in rates)
        hierarchy = for_excesses(axial(HEAT[0] in rates, forces))
        equations = replace(equations, hierarchy=hierarchy, is_sheared=False)
        is_isotropic = (
            total(abs(x) for k, x in now.scaled.items() if k not in _SCALARS) < _ISOTROPIC
        )
        scalars = {name: or_nan(is_isotropic, now.scaled[name]) for name in _SCALARS}
        now = now._replace(scaled=dict.fromkeys(list(hierarchy.rows)[2:], 0.0) | scalars)

    # The temperatures of the Maxwell model come to rest even where its cumulants diverge.
    needed = [
        equations if depends_on_cumulants(x) else equations.for_energies() for x in question.outputs
    ]
    outputs = partial(question.values, member)
    futures = {
        x: linearised_futures(x, member, now, rates, outputs, resolution)
        for x in dict.fromkeys(needed)
    }
    return [futures[x][n] for n, x in enumerate(needed)]
