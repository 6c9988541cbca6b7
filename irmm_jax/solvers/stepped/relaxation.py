"""The kernel of `relax` for the stepped engine."""

from dataclasses import dataclass

from ...backends.kernel import Results, Shared
from ...core.arithmetic import Flag, Real, where
from ...core.pytrees import PyTree
from ...core.status import Status
from ...ode.problem import Problem, State
from ...ode.sampling import Sampling
from ..members import Members, report
from .equations import Equations
from .problem import GasProblem


@dataclass(frozen=True)
class Relaxation(Sampling):
    """The kernel that integrates a member's moment equations, and samples its outputs."""

    equations: Equations
    method = "diffrax"

    def pose(self, shared: Shared, member: Members) -> GasProblem:
        return GasProblem.of(self.equations, member, shared.values)

    def report(
        self, problem: Problem, series: PyTree, final: State, status: Real, is_suspect: Flag
    ) -> Results:
        assert isinstance(problem, GasProblem)
        last, now = problem.outputs(final), problem.snapshot(final)
        results = report(problem.member, series, last, now, problem.is_valid, status)
        # Beyond its range a closure may also blow up, which is no fault of the inputs.
        is_uncertain = is_suspect & problem.is_valid & (results["status"] != Status.STEP_LIMIT)
        return results | {"status": where(is_uncertain, float(Status.UNCERTAIN), results["status"])}

    def is_reversible(self, members: Members) -> bool:
        # Constant rates are too few for the backward pass to pay.
        return super().is_reversible(members) and members.drive is not None and members.drive.varies
