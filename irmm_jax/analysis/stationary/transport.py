"""The Navier-Stokes coefficients: the response of the cooling state to gradients, to first order.

A response is a flux of the cooling state over ν_M. It scales as a power of T as the gas cools,
which reduces its decay rates by that multiple of ζ.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax

from ...backends.ensemble import Ensemble
from ...backends.kernel import Kernel, Results, Shared
from ...core.arithmetic import Flag, Matrix, Real, is_finite, or_nan, where
from ...core.checks import within
from ...core.polynomial import total
from ...core.status import Status, beyond_float32, first_that_applies
from ...model.grains.gas import Gas, require_gas
from ...model.hard.closure import Closure, is_smooth
from ...model.maxwell.coefficients import CoefficientTable, scaled_table
from ...model.maxwell.cumulants import moments_of
from ...model.maxwell.energy import EnergyBalance
from ...model.maxwell.hierarchy import general
from ...model.names import CUMULANTS, DIMENSIONS, Named
from ...solvers.linalg.small_matrices import invariants, shifted, solve
from ...solvers.results import Computed
from ..parameters import gas_of
from .cooling import SLOWEST_IN_FLOAT32, cooling_state
from .edges import leaving_cooling_state, marked
from .hard_transport import hard_coefficients
from .heat_flux import heat_responses

# The coefficients of what the velocities carry, which vanish with T_t/T.
_CARRIED = ("viscosity", "bulk_viscosity", "conductivity", "diffusive_conductivity")


class Transport(Computed):
    """The result of `transport`. Each field has the shape of the ensemble.

    T is the mean temperature: (T_t + T_r)/2, or (2T_t + T_r)/3 for disks.

    Attributes:
        viscosity, bulk_viscosity: η and η_b, in units of nT/ν_M.
        spin_viscosity: η_spin in nI⟨ω_x ω_y⟩ = -η_spin (∂_x u_y + ∂_y u_x), in the same units.
        xi: ξ in the cooling rate ζ = ζ₀ - ξ ∇·u.
        conductivity: λ in the heat flux q = -λ∇T - μ∇n, in units of nT/(mν_M).
        diffusive_conductivity: μ, in units of T²/(mν_M).
        status: one `Status` code for each member.
        backend: the back end that ran.
    """

    viscosity: jax.Array
    spin_viscosity: jax.Array
    bulk_viscosity: jax.Array
    xi: jax.Array
    conductivity: jax.Array
    diffusive_conductivity: jax.Array
    status: jax.Array


def transport(gas: Gas, *, backend: str = "auto", model: str = "maxwell") -> Transport:
    """Compute the Navier-Stokes transport coefficients of a cooling gas.

    They are exact for the Maxwell model; at κ = 0 they are the limit κ → 0. For a hard model they
    are the first Sonine approximation, with the collision rate ν of a Maxwellian in place of ν_M,
    and there is no `spin_viscosity`.

    Args:
        gas: The grains. Its fields may be arrays, which broadcast to the shape of the ensemble.
        backend: `"auto"`, `"llvm"`, `"ptx"`, `"pallas"` or `"xla"`, as for `relax`.
        model: `"maxwell"`, `"hard_spheres"` or `"hard_disks"`, as for `relax`.

    Returns:
        A `Transport` with the shape of the ensemble; it lists the definitions and units.
        Coefficients that diverge are NaN, with the `status` `DIVERGENT`, and the others are valid.
        At β = -1 they are those of smooth grains, with T = T_t and the status `ARBITRARY`.

    Raises:
        ValueError: If a concrete argument is outside its range, or an option is unknown.
        TypeError: If `gas` is not a `Gas`.

    Examples:
        >>> result = irmm.transport(irmm.Gas(0.8, 0.5))
        >>> print(f"{result.viscosity:.4f} {result.bulk_viscosity:.4f} {result.conductivity:.2f}")
        2.8320 0.8578 41.52
    """
    require_gas(gas, model)
    return Transport(**Ensemble(_Transport(model), gas).on(backend).solve())


def pose(parameters: Named, options: Named) -> Ensemble:
    """Build the ensemble for a scan's parameters and options."""
    require_gas(gas := gas_of(parameters, options), options["model"])
    return Ensemble(_Transport(options["model"]), gas)


@dataclass(frozen=True)
class _Transport(Kernel):
    model: str

    def __call__(self, shared: Shared, gas: Gas) -> Results:
        answer = response(gas, self.model)
        outputs = answer.coefficients | {"status": answer.status}
        return marked(outputs, answer.coefficients, leaving_cooling_state(gas))


class Response(NamedTuple):
    """The coefficients of one gas, and the cooling state that they belong to."""

    coefficients: dict[str, Real]
    status: Real
    zeta: Real
    per_translation: dict[str, Real]  # those that are `_CARRIED`, each over T_t/T


def response(gas: Gas, model: str) -> Response:
    """Return the Navier-Stokes coefficients of one gas, with NaN for those that diverge."""
    smooth, valid = is_smooth(gas), within(gas.domain())
    if model == "maxwell":
        coefficients, zeta, trans = _of_maxwell_particles(gas)
    else:
        coefficients, zeta, trans = hard_coefficients(Closure(DIMENSIONS[model]), gas)
    per_translation = {name: or_nan(valid & is_finite(x), x) for name, x in coefficients.items()}
    coefficients = {
        name: trans * x if name in _CARRIED else x for name, x in per_translation.items()
    }
    exist = is_finite(
        total(coefficients[name] for name in ("viscosity", "bulk_viscosity", "conductivity"))
    )
    status = first_that_applies(
        (~valid, Status.INVALID),
        (~exist, Status.DIVERGENT),
        (smooth, Status.ARBITRARY),
        # A coefficient is about the inverse of the slowest rate behind it.
        beyond_float32(
            abs(coefficients["conductivity"]) + abs(coefficients["bulk_viscosity"])
            > 0.3 / SLOWEST_IN_FLOAT32
        ),
        beyond_float32(trans < SLOWEST_IN_FLOAT32**2),
    )
    return Response(coefficients, status, zeta, {x: per_translation[x] for x in _CARRIED})


def _of_maxwell_particles(gas: Gas) -> tuple[dict[str, Real], Real, Real]:
    """Return the exact coefficients, ζ and T_t/T, by which those `_CARRIED` are divided."""
    state, balance, smooth = cooling_state(gas), EnergyBalance.of(gas), gas.beta == -1
    zeta, feeds = state["zeta"], [where(smooth, 0.0, x) for x in balance.feeds()]
    table = scaled_table(gas, *feeds)
    # T_t/T and T_r/T. The second form keeps the derivative by κ where θ is infinite.
    vanishing = 2 * balance.exchange / (balance.exchange + feeds[0])
    trans = where(
        smooth, 1.0, where(is_finite(state["theta"]), 2 / (1 + state["theta"]), vanishing)
    )
    rot = where(smooth, 0.0, where(trans > 1, trans * state["theta"], 2 - trans))

    stress = solve(shifted(_decay(table, smooth, "vv.xy", "ww.xy"), zeta / 2), [1.0, 0.0])
    # Expansion cools only the velocities, and collisions share that at the sum of the feeds.
    lag = where(smooth, 0.0, rot / 3 / (zeta / 2 + feeds[0] + feeds[1]))  # η_b T/T_t
    conductivities, exists = _heat(table, smooth, state, trans, rot)
    coefficients = {
        "viscosity": stress[0],
        "spin_viscosity": or_nan(~smooth, rot * stress[1]),
        "bulk_viscosity": lag,
        "xi": or_nan(is_finite(lag), lag * (trans * (balance.trans - balance.rot) + zeta) / 2),
        "conductivity": or_nan(exists, conductivities[0]),
        "diffusive_conductivity": or_nan(exists, conductivities[1]),
    }
    return coefficients, zeta, trans


def _decay(table: CoefficientTable, smooth: Flag, *names: str) -> Matrix:
    """Return the decay rates of these components.

    For smooth grains, all but the first are dummies.
    """
    rows = general().rows
    decay = [[-rows[i][j,](table) if (j,) in rows[i] else 0.0 for j in names] for i in names]
    for k in range(1, len(names)):
        decay[k][k] = where(smooth, 2.0, decay[k][k])
    return decay


def _heat(
    table: CoefficientTable, smooth: Flag, state: Results, trans: Real, rot: Real
) -> tuple[list, Flag]:
    """Return λ and μ over T_t/T, and whether they exist.

    They come from the responses of ⟨V²V⟩, ⟨w²V⟩ and ⟨(V·w)w⟩.
    """
    decay, zeta = _decay(table, smooth, "v2v.x", "w2v.x", "vw_w.x"), state["zeta"]
    fourth = moments_of([state[name] for name in CUMULANTS])
    flux = [fourth[name] / 3 for name in ("v4", "v2w2", "vw2")]
    pushed = [5 / 9, 1 / 3, 1 / 9]  # what the gradient of the pressure takes of it

    thermal, diffusive = heat_responses(decay, zeta, flux, pushed)
    # Hurwitz's test that all the rates are positive.
    first, second, third = invariants(shifted(decay, 2 * zeta))
    exists = (first > 0) & (third > 0) & (first * second > third) & is_finite(flux[0])
    return [9 / 2 * (trans * x[0] + rot * x[1]) for x in (thermal, diffusive)], exists
