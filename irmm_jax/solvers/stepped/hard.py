"""The right-hand side of the closure for hard grains."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from operator import or_

import numpy as np

from ...backends.tracing.loops import when
from ...core.arithmetic import Flag, Real, Vector, epsilon, minimum, where
from ...core.checks import within
from ...core.pytrees import PyTree
from ...model.driving.forces import damping
from ...model.grains.gas import Gas
from ...model.hard.closure import TRUSTED, Closure, isotropy
from ...model.maxwell.cumulants import cumulants_of, moments_of
from ...model.maxwell.hierarchy import FOURTH, axial
from ...model.names import CUMULANTS, HEAT
from ...model.states.state import ANISOTROPIC
from ..members import Members, Snapshot
from .equations import Conditions, Equations, Slopes, nonzero_temperatures
from .units import Degrees, Modes, sizes_of


@dataclass(frozen=True)
class HardEquations(Equations):
    """The Sonine closure. Its unknowns are the cumulants times the sizes of their moments.

    Noise leaves such a product unchanged, and it stays finite when few grains spin. A snapshot
    holds the moments that spheres with those cumulants would have, even for disks, since that is
    how a `State` is made from it.
    """

    closure: Closure
    long_step = 5.0  # at which steps become unstable, and the error of the cumulants is greatest

    @property
    def degrees(self) -> list[Degrees]:
        names = ("v2", "w2", *FOURTH[: len(self.closure.names)])
        return [self.scaled_degrees[name] for name in names]

    @property
    def scaled_degrees(self) -> Mapping[str, Degrees]:
        return axial().degrees

    def coefficients(self, member: Members, is_stacked: bool) -> None:
        """Precompute nothing, since tracing hoists time-independent terms out of the loops."""

    def couplings(self, member: Members) -> Modes:
        gas = member.gas
        coupling = gas.kappa * ((1 + gas.beta) / (1 + gas.kappa)) ** 2 / 3
        if gas.friction is not None:  # a sliding contact passes on an impulse in proportion to μ
            coupling *= minimum(gas.friction, 1.0) ** 2
        return Modes(coupling, coupling)

    def shape_of(self, scaled: Mapping[str, Real]) -> Vector:
        return [cumulants_of(scaled)[name] for name in self.closure.names]

    def moments_of(self, shape: Vector) -> dict[str, Real]:
        known = dict(zip(self.closure.names, shape, strict=True))
        cumulants = [known.get(name, 0.0) for name in CUMULANTS]
        nothing = where(cumulants[0] == cumulants[0], 0.0, np.nan)
        return dict.fromkeys(("spin", *ANISOTROPIC), nothing) | moments_of(cumulants)

    def admits(self, start: Snapshot) -> Flag:
        return within(isotropy(self.closure, start.scaled))

    @property
    def dimensions(self) -> int:
        return self.closure.dimensions

    @property
    def undefined(self) -> tuple[str, ...]:
        return CUMULANTS[len(self.closure.names) :]

    def slopes(self, moments: Vector, now: Conditions, gas: Gas, coefficients: PyTree) -> Slopes:
        temperatures = nonzero_temperatures(moments, now)
        sizes = sizes_of(self.degrees, temperatures)
        cumulants = [x * (1 / size) for x, size in zip(moments[2:], sizes[2:], strict=True)]
        theta = now.ratio * temperatures.rot * (1 / temperatures.trans)
        rates = self.closure.collisional(gas, theta, cumulants)
        # On the clock of collisions the frequency is that of the gas itself, not of a Maxwellian.
        unit = now.frequency if self.physical else now.frequency / rates.collisions

        dilutions = self.dilutions(Modes(rates.trans, rates.rot))[2:]
        relative = [rates.trans, rates.rot]
        relative += [
            rate + dilution * cumulant
            for rate, dilution, cumulant in zip(rates.cumulants, dilutions, cumulants, strict=True)
        ]
        losses = self.dilutions(Modes(*(2 * drag + now.growth for drag in damping(now.rates))))
        slopes = [
            unit * size * rate - loss * x
            for size, rate, loss, x in zip(sizes, relative, losses, moments, strict=True)
        ]
        for k, name in enumerate(HEAT):
            slopes[k] += now.rates.get(name, 0.0)
        return Slopes(slopes, unit * rates.collisions)

    def is_uncertain(self, moments: Vector, now: Conditions, gas: Gas) -> Flag:
        """Return whether a cumulant is large and not decaying, as when few grains spin."""
        sizes = sizes_of(self.degrees, Modes(*moments[:2]))
        are_large = [abs(x) > TRUSTED * size for x, size in zip(moments, sizes, strict=True)][2:]

        def stays_large(carry: tuple[Vector, Flag]) -> tuple[Vector, Flag]:
            moments = carry[0]  # which is carried, so that the tracer does not move this work out
            slopes, collisions = self.slopes(moments, now, gas, None)
            temperatures = nonzero_temperatures(moments, now)
            growths = Modes(slopes[0] / temperatures.trans, slopes[1] / temperatures.rot)
            of_cumulants = [
                slope / x - dilution
                for slope, x, dilution in zip(slopes, moments, self.dilutions(growths), strict=True)
            ]
            # In a stationary state a slope is only the solver's error, of either sign.
            least = -(epsilon() ** 0.4) * collisions
            pairs = zip(are_large, of_cumulants[2:], strict=True)
            return moments, reduce(or_, (is_large & (growth > least) for is_large, growth in pairs))

        return when(reduce(or_, are_large), stays_large, (moments, np.False_))[1]
