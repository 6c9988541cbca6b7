"""The closure for hard grains in the stepped engine."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from operator import or_

import numpy as np

from ...backends.tracing.duals import detached
from ...backends.tracing.loops import when
from ...core.arithmetic import Flag, Real, Vector, epsilon, where
from ...core.checks import within
from ...model.driving.forces import damping
from ...model.hard.closure import TRUSTED, Closure, isotropy
from ...model.maxwell.cumulants import cumulants_of, moments_of
from ...model.maxwell.hierarchy import axial
from ...model.names import CUMULANTS, HEAT
from ...model.states.state import ANISOTROPIC
from ..members import Members, Snapshot
from .equations import Conditions, Parameters, ScaledEquations


@dataclass(frozen=True)
class HardEquations(ScaledEquations):
    """The Sonine closure, whose shape unknowns are the cumulants.

    A snapshot holds the moments that spheres with those cumulants would have, even for disks, since
    that is how a `State` is made from it.
    """

    closure: Closure

    @property
    def degrees(self) -> Mapping[str, tuple[int, int]]:
        return axial().degrees

    def coefficients(self, member: Members) -> None:
        """Precompute nothing, since tracing hoists time-independent terms out of the loops."""

    def shape_of(self, scaled: Mapping[str, Real]) -> Vector:
        return [cumulants_of(scaled)[name] for name in self.closure.names]

    def moments_of(self, shape: Vector) -> dict[str, Real]:
        cumulants = dict.fromkeys(CUMULANTS, 0.0) | dict(
            zip(self.closure.names, shape, strict=False)
        )
        nothing = where(cumulants["a20"] == cumulants["a20"], 0.0, np.nan)
        return dict.fromkeys(("spin", *ANISOTROPIC), nothing) | moments_of(list(cumulants.values()))

    def admits(self, start: Snapshot) -> Flag:
        return within(isotropy(self.closure, start.scaled))

    @property
    def dimensions(self) -> int:
        return self.closure.dimensions

    @property
    def undefined(self) -> tuple[str, ...]:
        return CUMULANTS[len(self.closure.names) :]

    def evolution(self, shape: Vector, now: Conditions, p: Parameters) -> Vector:
        cumulants, heating = shape[: len(self.closure.names)], [now.rates.get(x, 0.0) for x in HEAT]
        drive = now.frequency, heating, damping(now.rates), self.physical
        trans, rot, slopes, collisions = self.closure.driven(p.gas, now.theta, cumulants, *drive)
        return [trans, rot, *slopes, collisions]

    def is_uncertain(self, y: Vector, p: Parameters, rates: Mapping[str, Real]) -> Flag:
        """Return whether a cumulant is large and not decaying, as when few grains spin."""
        y, p, rates = detached((y, p, dict(rates)))
        cumulants, has_spin = (
            y[2 : 2 + len(self.closure.names)],
            ~self.snapshot(y, p).still,
        )
        large = [(abs(a) > TRUSTED) & (has_spin | (k == 0)) for k, a in enumerate(cumulants)]

        def stays(carry: tuple[Vector, Flag]) -> tuple[Vector, Flag]:
            slopes = self.right_side(carry[0], p, rates)
            # In a stationary state a slope is only the solver's error, of either sign.
            least = epsilon() ** 0.4 * (slopes[-1] if self.physical else p.time_scale)
            triples = zip(large, cumulants, slopes[2:], strict=False)
            return carry[0], reduce(or_, (x & (slope / a > -least) for x, a, slope in triples))

        return when(reduce(or_, large), stays, (y, np.False_))[1]
