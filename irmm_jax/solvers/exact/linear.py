"""The twelve equations with constant coefficients, as input to both forms of the propagator."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from ...backends.tracing.duals import detached
from ...core.arithmetic import Flag, Real, epsilon, or_nan, smallest, where
from ...core.polynomial import Monomial
from ...core.status import Status
from ...model.maxwell.coefficients import reduced_table
from ...model.maxwell.hierarchy import Hierarchy, axial
from ..members import Members, Snapshot, begin

NumericRow = dict[Monomial, Real]  # the coefficient of each product of moments


class LinearProblem(NamedTuple):
    """d(moment)/dt = Σ coefficient × product of moments, in units of the initial ⟨V²⟩.

    The two rates of heating, if there are any, are treated as constant moments.
    """

    hierarchy: Hierarchy
    rows: dict[str, NumericRow]
    initial: dict[str, Real]  # NaN unless the member is valid
    start: Snapshot
    time_scale: Real
    valid: Flag
    status: Real

    @classmethod
    def of(cls, member: Members, end: Real) -> "LinearProblem":
        """Set up the equations and the initial values of one member, whose last time is `end`."""
        start, valid = begin(member)
        hierarchy, table = axial(heated=member.drive is not None), reduced_table(member.gas)
        time_scale = 1.0 if member.time_scale is None else member.time_scale
        rows = {
            name: {monomial: time_scale * x for monomial, x in row.items()}
            for name, row in hierarchy.evaluated(table).items()
        }
        valid &= end >= 0
        feasible, unit = end < cls.latest(), or_nan(valid, 1.0)

        initial = {"v2": unit, "w2": unit * start.theta}
        for name, x in start.scaled.items():
            initial[name] = x * initial["w2"] ** (hierarchy.degrees[name][1] // 2)
        for name, rate in member.drive.final_rates.items() if member.drive else ():
            rows[name], initial[name] = {}, rate / (3 * start.temp_trans)
        status = where(feasible, float(Status.SUCCESS), float(Status.STEP_LIMIT))
        return cls(hierarchy, rows, initial, start, time_scale, valid, status)

    @staticmethod
    def latest() -> float:
        """Return the time beyond which rounding error would exceed the slowest rates."""
        return 1 / (512 * epsilon())

    @classmethod
    def if_reached(cls, time: Real, x: Real) -> Real:
        """Return x, or NaN if the time is beyond `latest`."""
        return or_nan(detached(time) < cls.latest(), x)

    def scaled(self, moments: Mapping[str, Real], names: Iterable[str]) -> dict[str, Real]:
        """Return the named moments in units where ⟨V²⟩ = ⟨w²⟩ = 1."""
        per_v2, per_w2 = inverse(moments["v2"]), inverse(moments["w2"])
        degrees = self.hierarchy.degrees
        return {
            name: moments[name]
            * (per_v2 ** (degrees[name][0] // 2) * per_w2 ** (degrees[name][1] // 2))
            for name in names
        }


def inverse(energy: Real) -> Real:
    """Return 1/energy, or NaN where the fourth moments underflow and would give wrong cumulants."""
    return or_nan(energy > 10 * smallest() ** 0.5, 1 / energy)


def multiplied(sums: Iterable[Mapping[tuple, Real]]) -> dict[tuple, Real]:
    """Expand a product of sums of terms. The key of a term is the sorted tuple of its factors."""
    products: dict[tuple, Real] = {(): 1.0}
    for terms in sums:
        before, products = products, {}
        for left, x in before.items():
            for right, y in terms.items():
                key = tuple(sorted(left + right))
                products[key] = products.get(key, 0.0) + x * y
    return products
