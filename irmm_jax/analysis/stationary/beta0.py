"""β₀(α, κ), below which the fourth moments of the cooling state diverge."""

from dataclasses import dataclass

import equinox as eqx
import jax

from ...backends.ensemble import Ensemble
from ...backends.kernel import Kernel, Results, Shared
from ...backends.tracing.duals import detached
from ...core.arithmetic import Flag, Real, epsilon, or_nan, where
from ...core.checks import Values, within
from ...core.status import Status, first_that_applies
from ...model.grains.gas import Gas
from ...model.maxwell.energy import EnergyBalance
from ...model.names import Named
from ...ode.roots import find_root
from ...solvers.linalg.small_matrices import determinant
from .cooling import relaxation_matrix
from .edges import leaving_tie


def beta0(
    alpha: Values, kappa: Values = 0.4, augmented: bool = False, *, backend: str = "auto"
) -> jax.Array:
    """Find the roughness β₀(α) below which the fourth moments of the cooling state diverge.

    β₀ is the root of μ_min(α, β, κ) = 0. It is found by Newton's method within a bracket, and
    differentiated implicitly.

    Args:
        alpha: Normal restitution coefficient in [0, 1], of any shape.
        kappa: Reduced moment of inertia 4I/(mσ²) in [0, 2/3]. Broadcasts against `alpha`.
        augmented: Whether to add the drag that gives the gas the cooling rate of hard spheres.
        backend: `"auto"`, `"llvm"`, `"ptx"`, `"pallas"` or `"xla"`, as for `relax`.

    Returns:
        β₀, with the broadcast shape of the arguments. It is -1 at α = 1, where no gas diverges, and
        NaN for a traced argument outside its range.

    Raises:
        ValueError: If a concrete argument is outside its range, or an option is unknown.

    Examples:
        >>> print(np.round(irmm.beta0([0.4, 0.8, 1]), 6))
        [-0.486089 -0.77772  -1.      ]
    """
    return divergence_threshold(alpha, kappa, augmented).on(backend).solve()["beta0"]


def divergence_threshold(alpha: Values, kappa: Values = 0.4, augmented: bool = False) -> Ensemble:
    """Build the ensemble that `beta0` solves."""
    return Ensemble(_Threshold(), Gas(alpha, 0.0, kappa, augmented))


def pose(parameters: Named, options: Named) -> Ensemble:
    """Build the ensemble for a scan's parameters and options."""
    return divergence_threshold(parameters["alpha"], parameters["kappa"], options["augmented"])


def with_beta(gas: Gas, beta: Real) -> Gas:
    """Return a copy of a gas with another β."""
    return eqx.tree_at(lambda gas: gas.beta, gas, beta)


@dataclass(frozen=True)
class _Threshold(Kernel):
    def __call__(self, shared: Shared, gas: Gas) -> Results:
        valid = within(gas.domain())
        # As α → 1, the root is where T_t and T_r would cool alike. That starts the search.
        fixed = detached(gas)
        normal = (1 + gas.augmented) * (1 - fixed.alpha**2) * (1 + fixed.kappa) / (1 - fixed.kappa)
        guess = or_nan(valid, normal / (4 + 1.5 * normal))

        # The unknown is 2 + β rather than β, so that the relative tolerance is an absolute one.
        beta = find_root(_stability, epsilon() ** 0.75, gas, 1.0, 3.0, 1 + guess) - 2
        beta *= where(_is_nearly_elastic(gas), 1.0, leaving_tie(with_beta(gas, detached(beta))))
        status = first_that_applies((~valid, Status.INVALID), (beta != beta, Status.NOT_CONVERGED))
        return {"beta0": or_nan(valid, beta), "status": status}


def _stability(x: Real, gas: Gas) -> Real:
    """Return a function with the sign of μ_min at β = x - 2. No other rate is ever negative."""
    gas = with_beta(gas, x - 2)
    decay = relaxation_matrix(gas)[0]
    return where(_is_nearly_elastic(gas), _nearly_elastic_stability(gas), determinant(decay))


def _is_nearly_elastic(gas: Gas) -> Flag:
    """Return whether (1 - α)⁴, the error of `_nearly_elastic_stability`, is lost in rounding."""
    return 1 - gas.alpha < 0.8 * epsilon() ** 0.25


def _nearly_elastic_stability(gas: Gas) -> Real:
    """Return a function that is smooth at α = 1, and whose root is β₀ to within (1 - α)⁴.

    The determinant turns within a width r² there, which rounding would swamp. But a02 decouples,
    and its rate vanishes where the spins are fed at the rate `to_rot` below.
    """
    r, balance = gas.roughness, EnergyBalance.of(gas)
    # χ₀₂|₀₂ - χ⁽¹⁾₀₄|₀₄/2, divided by r².
    marginal = 2 / 15 * (3 - 8 * r + 4 * r**2)
    to_rot, to_trans = marginal * r**2, (4 / 3 * gas.kappa * r) ** 2 / marginal
    # In the cooling state, to_trans - to_rot = trans - rot.
    near = (balance.rot - balance.trans) - (to_rot - to_trans)
    return where(r < 0.2, near, 1.0)
