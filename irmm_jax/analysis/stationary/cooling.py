"""The homogeneous cooling state."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from ...backends.ensemble import Ensemble
from ...backends.kernel import Kernel, Results, Shared
from ...core.arithmetic import Flag, Matrix, Real, is_finite, or_nan, where
from ...core.checks import require_choice, within
from ...core.pytrees import PyTree
from ...core.status import Status, beyond_float32, first_that_applies
from ...model.grains.gas import Gas, require_gas
from ...model.hard.closure import Closure
from ...model.maxwell.coefficients import scaled_table
from ...model.maxwell.cumulants import MASS, cumulant_system, transform, transform_rows
from ...model.maxwell.energy import EnergyBalance
from ...model.names import CUMULANTS, DIMENSIONS, Named
from ...solvers.linalg.small_matrices import solve
from ...solvers.linalg.spectrum import least_eigenvalue, real_parts
from ...solvers.relax import EQUATIONS
from ...solvers.results import Computed
from ..catalogue import RELAXATION_RATES
from ..parameters import gas_of
from .edges import leaving_smooth, leaving_tie, marked
from .hard import hard_cooling_state

SLOWEST_IN_FLOAT32 = 1e-4  # a rate of relaxation, below which its rounding is a thousandth of it


class CoolingState(Computed):
    """The result of `hcs`. The leading axes of each field are those of the ensemble.

    Attributes:
        theta: T_r/T_t.
        zeta: the cooling rate over ν_M.
        mu_min: the slowest rate at which the cumulants relax; negative where they diverge.
        a20, a02, a11, a00: the stationary cumulants.
        status: one `Status` code for each member.
        backend: the back end that ran.
        rates: on request, all four rates in ascending order (real parts, for the printed M).
        A, M, L: on request, the matrices of A da/dτ + M a = -L.

    Examples:
        >>> irmm.hcs(irmm.Gas(0.8, 0.5), matrices=True).M.shape
        (4, 4)
    """

    theta: jax.Array
    zeta: jax.Array
    mu_min: jax.Array
    a20: jax.Array
    a02: jax.Array
    a11: jax.Array
    a00: jax.Array
    status: jax.Array
    rates: jax.Array | None = None
    A: jax.Array | None = None
    M: jax.Array | None = None
    L: jax.Array | None = None


def hcs(
    gas: Gas,
    equations: str = "exact",
    *,
    matrices: bool = False,
    backend: str = "auto",
    model: str = "maxwell",
) -> CoolingState:
    """Compute the homogeneous cooling state, the scaled state that a freely cooling gas tends to.

    Its θ makes the cooling rates of T_t and T_r equal, and its cumulants a solve M a = -L. At κ = 0
    the results are the limit κ → 0. For a hard model it is the stable state of the closure with the
    smallest θ; `zeta` and `mu_min` are then per collision of a grain, and `mu_min` includes the
    relaxation of θ.

    Args:
        gas: The grains. Its fields may be arrays, which broadcast to the shape of the ensemble.
        equations: `"exact"` or `"printed"`, which changes only the relaxation rates.
        matrices: Whether to return `rates`, `A`, `M` and `L` too.
        backend: `"auto"`, `"llvm"`, `"ptx"`, `"pallas"` or `"xla"`, as for `relax`.
        model: `"maxwell"`, `"hard_spheres"` or `"hard_disks"`, as for `relax`.

    Returns:
        A `CoolingState` with the shape of the ensemble. Its `status` is `DIVERGENT`, with NaN
        cumulants, below `beta0` or if θ grows without end; `ARBITRARY` at β = -1, where θ and `a02`
        depend on the initial state and are NaN; `UNCERTAIN` beyond the range of a closure or of
        float32; and `NOT_CONVERGED` if the search failed.

    Raises:
        ValueError: If a concrete argument is outside its range, or an option is unknown.
        TypeError: If `gas` is not a `Gas`.

    Examples:
        >>> state = irmm.hcs(irmm.Gas(0.8, 0.5))
        >>> print(f"{state.theta:.4f} {state.mu_min:.4f} {state.a20:.4f}")
        0.8578 0.1916 0.1342
    """
    solved = cooling(gas, equations, matrices, model).on(backend).solve()
    if matrices:
        solved |= _stacked({name: solved[name] for name in ("rates", "A", "M", "L")})
    return CoolingState(**solved)


def cooling(
    gas: Gas, equations: str = "exact", matrices: bool = False, model: str = "maxwell"
) -> Ensemble:
    """Validate the arguments of `hcs`, and build its ensemble."""
    require_gas(gas, model)
    require_choice("equations", equations, EQUATIONS)
    if model != "maxwell":
        if matrices or equations == "printed":
            raise ValueError("matrices, rates and the printed equations are the Maxwell model's")
        return Ensemble(_HardCooling(Closure(DIMENSIONS[model])), gas)
    return Ensemble(_Cooling(equations == "printed", bool(matrices)), gas)


def pose(parameters: Named, options: Named) -> Ensemble:
    """Build the ensemble for a scan's parameters and options."""
    return cooling(
        gas_of(parameters, options), options["equations"], options["rates"], options["model"]
    )


def unpack(solved: Named) -> Named:
    """Return a scan's outputs, with each relaxation rate as a separate output."""
    return {**solved, **dict(zip(RELAXATION_RATES, solved.get("rates", ()), strict=False))}


def relaxation_matrix(gas: Gas, drag: Sequence[Real] = (0, 0)) -> tuple[Matrix, list[Real]]:
    """Return A⁻¹M and A⁻¹L in the cooling state."""
    # Smooth particles exchange no energy, whereas β → -1 makes the spins feed the velocities.
    feeds = [where(gas.beta == -1, 0.0, x) for x in EnergyBalance.of(gas, drag).feeds()]
    return cumulant_system(scaled_table(gas, *feeds))


def hide_a02(decay: Matrix, smooth: Flag) -> Matrix:
    """Give a02 a fast dummy rate for smooth particles, whose collisions never change it."""
    rows = [list(row) for row in decay]
    rows[1][1] = where(smooth, 2.0, rows[1][1])
    return rows


def cooling_state(
    gas: Gas, printed: bool = False, matrices: bool = False, drag: Sequence[Real] = (0, 0)
) -> Results:
    """Compute the cooling state of one gas, with these drag rates per collision."""
    smooth, balance = gas.beta == -1, EnergyBalance.of(gas, drag)
    true_decay, offset = relaxation_matrix(gas, drag)
    decay = hide_a02(true_decay, smooth)
    rated = transform_rows(MASS, decay) if printed else decay
    mu_min = least_eigenvalue(rated)

    theta, diverges = or_nan(~smooth, balance.temperature_ratio(gas.beta)), mu_min <= 0
    outputs = {
        "theta": theta,
        "zeta": where(smooth, balance.trans, balance.cooling_rate()),
        "mu_min": mu_min,
    }
    for name, x in zip(CUMULANTS, solve(decay, offset), strict=True):
        outputs[name] = or_nan(~diverges, -x)
    outputs["a02"] = or_nan(~smooth, outputs["a02"])
    if matrices:
        *slower, fastest = real_parts(rated)
        outputs["rates"] = [*slower, or_nan(~smooth, fastest)]
        outputs["A"] = [list(map(float, row)) for row in (np.eye(4) if printed else MASS)]
        outputs["M"] = transform_rows(MASS, true_decay)
        outputs["L"] = transform(MASS, offset)

    factor = leaving_smooth(gas) * leaving_tie(gas, drag)
    outputs = marked(outputs, ("theta", "zeta", "mu_min", *CUMULANTS), factor)
    if matrices:
        outputs["rates"] = [x * factor for x in outputs["rates"]]
        outputs["L"] = [x * factor for x in outputs["L"]]
        outputs["M"] = [[x * factor for x in row] for row in outputs["M"]]

    valid = within(gas.domain())
    status = first_that_applies(
        (~valid, Status.INVALID),
        (smooth, Status.ARBITRARY),
        (diverges, Status.DIVERGENT),
        (~is_finite(theta), Status.OVERFLOW),
        beyond_float32(mu_min < SLOWEST_IN_FLOAT32),
    )
    return jax.tree.map(lambda x: or_nan(valid, x), outputs) | {"status": status}


@dataclass(frozen=True)
class _Cooling(Kernel):
    printed: bool
    matrices: bool

    def __call__(self, shared: Shared, gas: Gas) -> Results:
        return cooling_state(gas, self.printed, self.matrices)


@dataclass(frozen=True)
class _HardCooling(Kernel):
    closure: Closure

    def __call__(self, shared: Shared, gas: Gas) -> Results:
        return hard_cooling_state(self.closure, gas)


@jax.jit
def _stacked(entries: Results) -> dict[str, jax.Array]:
    """Stack lists into a last axis, and lists of rows into the last two axes."""

    def stack(items: PyTree) -> jax.Array:
        nested = isinstance(items[0], list | tuple)
        return jnp.stack(list(map(stack, items)), -2) if nested else jnp.stack(items, -1)

    return {name: stack(items) for name, items in entries.items()}
