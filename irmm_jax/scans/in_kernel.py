"""A first reduction over the time inside the kernel of `relax`, which then stores no curves."""

import math
from dataclasses import dataclass, replace

from ..analysis.calculations import Calculation
from ..backends.ensemble import Ensemble
from ..backends.kernel import Kernel, Results, Shared, WrappingKernel
from ..backends.tracing.loops import accumulated
from ..core.arithmetic import Real, where
from ..core.pytrees import PyTree
from ..model.names import Named
from .spec import Spec

# A fallback takes more times than this in blocks, between which nothing is carried.
_MOST_TIMES = 128


def _larger(best: Real, x: Real) -> Real:
    return where((x > best) | (x != x), x, best)


# Each operation's first value and its update, which keeps any NaN.
_UPDATES = {
    "max": (-math.inf, _larger),
    "min": (math.inf, lambda best, x: -_larger(-best, -x)),
    "absmax": (0.0, lambda best, x: _larger(best, abs(x))),
    "mean": (0.0, lambda total, x: total + x),
}


def is_reducible(spec: Spec) -> bool:
    """Return whether a kernel can take the first of a scan's reductions."""
    if spec.reduction is None or spec.reduction.missing is not None:
        return False
    dim, operation = next(iter(spec.reduction.steps.items()))
    is_first = spec.calculation.name == "relax" and dim == "time" and operation in _UPDATES
    return is_first and len(spec.options["times"]) <= _MOST_TIMES


def with_time_reduced(spec: Spec) -> Calculation:
    """Return the scan's calculation, with a time axis that has only the reduced value."""
    assert spec.reduction is not None
    base, operation = spec.calculation, spec.reduction.steps["time"]
    weight = 1 / len(spec.options["times"]) if operation == "mean" else 1.0

    def pose(parameters: Named, options: Named) -> Ensemble:
        ensemble = base.pose(parameters, options)
        return ensemble._replace(kernel=_OverTimes(ensemble.kernel, operation, spec.outputs))

    def unpack(solved: Named) -> Named:
        return {x: weight * solved[x][..., None] for x in spec.outputs} | {
            "status": solved["status"]
        }

    return replace(base, pose=pose, unpack=unpack)


@dataclass(frozen=True)
class _OverTimes(WrappingKernel):
    """The kernel that gives one number for each of these curves of an inner one."""

    operation: str
    outputs: tuple[str, ...]

    @property
    def fallback(self) -> Kernel | None:  # type: ignore[override]
        return self.inner.fallback and replace(self, inner=self.inner.fallback)

    @property
    def block(self) -> int:
        return self.inner.block

    def __call__(self, shared: Shared, member: PyTree) -> Results:
        results = self.inner(shared, member)
        series, (first, update) = results.pop("series"), _UPDATES[self.operation]
        return results | {name: accumulated(update, first, series[name]) for name in self.outputs}
