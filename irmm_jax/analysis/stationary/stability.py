"""The sizes of a box beyond which a freely cooling gas does not stay uniform."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from ...backends.ensemble import Ensemble
from ...backends.kernel import Kernel, Results, Shared
from ...core.arithmetic import Real, epsilon, or_nan, sqrt, where
from ...core.checks import Range, Values, as_real, require, within
from ...core.status import Status, beyond_float32, first_that_applies
from ...model.grains.gas import Gas, require_gas
from ...model.hard.closure import is_smooth
from ...model.hard.density import DILUTE, free_flight
from ...model.names import DIMENSIONS, SPINS, Named
from ...solvers.results import Computed
from ..parameters import gas_of
from .cooling import SLOWEST_IN_FLOAT32
from .edges import leaving_cooling_state
from .hard import is_elastic_without_inertia
from .transport import response


class Stability(Computed):
    """The result of `stability`. Each field has the shape of the ensemble.

    Attributes:
        vortex_length: the wavelength beyond which vortices outgrow the thermal speed.
        cluster_length: the wavelength beyond which clusters grow; 0 if they grow at every one.
        status: one `Status` code for each member.
        backend: the back end that ran.
    """

    vortex_length: jax.Array
    cluster_length: jax.Array
    status: jax.Array


def stability(
    gas: Gas,
    model: str = "maxwell",
    volume_fraction: Values | None = None,
    *,
    backend: str = "auto",
) -> Stability:
    """Compute the box sizes beyond which vortices and clusters grow in a cooling gas.

    The linearised Navier-Stokes equations are unstable to vortices for k² < ζ/(2η), and to clusters
    for k² < f ζ/(4(λ - μ)), where a grain has f degrees of freedom. The lengths are 2π/k, and are
    infinite if no energy is lost.

    Args:
        gas: The grains. Its fields may be arrays, which broadcast to the shape of the ensemble.
        model: `"maxwell"`, `"hard_spheres"` or `"hard_disks"`, as for `relax`.
        volume_fraction: The fraction of the volume, or of the area, that the grains fill. With it
            the lengths are in diameters, and without it in units of √(T_t/m)/ν.
        backend: `"auto"`, `"llvm"`, `"ptx"`, `"pallas"` or `"xla"`, as for `relax`.

    Returns:
        A `Stability` with the shape of the ensemble. Its `status` is that of `transport`, or
        `UNCERTAIN` above a volume fraction of 0.05 and for disks that would cluster in any box.

    Raises:
        ValueError: If a concrete argument is outside its range, or an option is unknown.
        TypeError: If `gas` is not a `Gas`.

    Examples:
        >>> result = irmm.stability(irmm.Gas(0.8, 0.5), "hard_spheres", volume_fraction=0.01)
        >>> print(f"{result.vortex_length:.0f} {result.cluster_length:.0f}")
        176 211
    """
    return Stability(**_problem(gas, model, volume_fraction).on(backend).solve())


def pose(parameters: Named, options: Named) -> Ensemble:
    """Build the ensemble for a scan's parameters and options."""
    return _problem(
        gas_of(parameters, options), options["model"], parameters.get("volume_fraction")
    )


class _Filled(NamedTuple):
    gas: Gas
    volume_fraction: Real | None

    def domain(self) -> list[Range]:
        filled = Range(
            "volume_fraction", self.volume_fraction, 0, 0.5, "the theory is of a dilute gas", True
        )
        return [] if self.volume_fraction is None else [filled]


def _problem(gas: Gas, model: str, volume_fraction: Values | None) -> Ensemble:
    require_gas(gas, model)
    members = _Filled(
        gas, None if volume_fraction is None else as_real("volume_fraction", volume_fraction)
    )
    require(members.domain())
    return Ensemble(_Stability(model), members)


@dataclass(frozen=True)
class _Stability(Kernel):
    model: str

    def __call__(self, shared: Shared, member: _Filled) -> Results:
        (gas, filled), d_t = member, DIMENSIONS[self.model]
        _, status, zeta, per_translation = response(gas, self.model)
        valid = within([*gas.domain(), *member.domain()])
        unit = 1.0 if filled is None else free_flight(filled, d_t)
        never_cools = (zeta < 4 * epsilon()) | is_elastic_without_inertia(gas)

        def wavelength(diffusion: Real) -> Real:
            """Return 2π/k for the wave number k at which diffusion balances the cooling."""
            grows = where(diffusion <= 0, 0.0, 2 * math.pi * unit * sqrt(diffusion / zeta))
            length = where(never_cools, math.inf, grows * leaving_cooling_state(gas))
            return or_nan(valid & (diffusion == diffusion), length)

        freedoms = where(is_smooth(gas), float(d_t), float(d_t + SPINS[d_t]))  # that T counts
        conduction = per_translation["conductivity"] - per_translation["diffusive_conductivity"]
        is_dense = np.False_ if filled is None else filled > DILUTE * (1 + epsilon())
        # That disks would cluster in any box is probably an artefact of the approximation.
        is_artefact = (conduction <= 0) & np.bool_(self.model == "hard_disks")
        return {
            "vortex_length": wavelength(2 * per_translation["viscosity"]),
            "cluster_length": wavelength(4 * conduction / freedoms),
            "status": first_that_applies(
                (~valid, Status.INVALID),
                # Neither length depends on the spins of smooth grains.
                ((status != Status.SUCCESS) & (status != Status.ARBITRARY), status),
                (is_dense | is_artefact, Status.UNCERTAIN),
                beyond_float32(
                    (zeta < SLOWEST_IN_FLOAT32) & ((gas.alpha < 1) | (abs(gas.beta) < 1))
                ),
            ),
        }
