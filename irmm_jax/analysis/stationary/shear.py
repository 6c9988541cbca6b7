"""The steady sheared state, in which viscous heating balances the cooling."""

from dataclasses import dataclass

import jax
import numpy as np

from ...backends.ensemble import Ensemble
from ...backends.kernel import Kernel, Results, Shared
from ...backends.tracing.duals import detached, levels_of, undefined_along
from ...core.arithmetic import Real, epsilon, or_nan, sqrt, where
from ...core.checks import within
from ...core.polynomial import product, total
from ...core.status import Status, beyond_float32, first_that_applies
from ...model.grains.gas import Gas, require_gas
from ...model.maxwell import planar
from ...model.maxwell.coefficients import CoefficientTable, scaled_table
from ...model.maxwell.cumulants import cumulants_of
from ...model.maxwell.energy import EnergyBalance
from ...model.maxwell.hierarchy import FOURTH
from ...model.names import Named
from ...solvers.linalg.sparse import Factors, SparseMatrix, SparseVector, solution_and_least_rate
from ...solvers.results import Computed
from ..parameters import gas_of
from .cooling import SLOWEST_IN_FLOAT32
from .edges import leaving_smooth, marked

_FLOOR = -0.25  # below the least rate of any gas


class ShearedState(Computed):
    """The result of `steady_shear`. Each field has the shape of the ensemble.

    Attributes:
        shear_rate: a/ν_M, where u_x = a·y. On the physical clock T_t = (a/shear_rate)².
        theta: T_r/T_t.
        pxx, pyy, pzz, pxy: the pressure tensor over nT_t.
        spin_stress_ratio: I⟨ω_x ω_y⟩ over m⟨V_x V_y⟩.
        mu_min: the slowest rate at which the fourth moments relax; negative where they diverge.
        a20, a02, a11, a00: the cumulants.
        status: one `Status` code for each member.
        backend: the back end that ran.
    """

    shear_rate: jax.Array
    theta: jax.Array
    pxx: jax.Array
    pyy: jax.Array
    pzz: jax.Array
    pxy: jax.Array
    spin_stress_ratio: jax.Array
    mu_min: jax.Array
    a20: jax.Array
    a02: jax.Array
    a11: jax.Array
    a00: jax.Array
    status: jax.Array


def steady_shear(gas: Gas, *, backend: str = "auto") -> ShearedState:
    """Compute the state of uniform shear flow in which viscous heating balances the cooling.

    Args:
        gas: The grains. Its fields may be arrays, which broadcast to the shape of the ensemble.
        backend: `"auto"`, `"llvm"`, `"ptx"`, `"pallas"` or `"xla"`, as for `relax`.

    Returns:
        A `ShearedState` with the shape of the ensemble. Where the fourth moments diverge, the
        cumulants are NaN, the `status` is `DIVERGENT`, and the other fields are valid. At β = -1
        the results are those of smooth grains, and θ, `a02` and `spin_stress_ratio` are NaN.

    Raises:
        ValueError: If the gas has friction, or the back end is unknown or unavailable.
        TypeError: If `gas` is not a `Gas`.

    Examples:
        >>> state = irmm.steady_shear(irmm.Gas(0.8, 0.5))
        >>> print(f"{state.shear_rate:.4f} {-state.pxy / state.pyy:.4f} {state.a20:.4f}")
        0.5251 1.1428 1.3888
    """
    require_gas(gas)
    return ShearedState(**Ensemble(_Sheared(), gas).on(backend).solve())


def pose(parameters: Named, options: Named) -> Ensemble:
    """Build the ensemble for a scan's parameters and options."""
    return Ensemble(_Sheared(), gas_of(parameters, options))


@dataclass(frozen=True)
class _Sheared(Kernel):
    def __call__(self, shared: Shared, gas: Gas) -> Results:
        valid, smooth, r = within(gas.domain()), gas.beta == -1, gas.roughness
        # The spins feel no shear, so they only give back what the velocities feed them.
        rest = (1 - gas.beta + 2 * gas.kappa) / (2 * (1 + gas.kappa))  # 1 - r, with all its digits
        theta = where(rest > 0, gas.beta_tilde / where(rest > 0, rest, 1.0), 1.0)
        balance = EnergyBalance.of(gas)
        table = scaled_table(gas, balance.exchange * theta, 4 / 3 * r * rest)

        cooling = balance.trans + theta * balance.rot
        # The rate goes as √cooling, but the outputs that are even in it have derivatives at zero.
        # A floor far below the rounding gives the first ones. It would spoil any higher ones.
        is_floored = (cooling == 0) & np.bool_(len(levels_of(gas)) == 1)
        least = where(is_floored, epsilon() ** 3, 0.0)
        second, rate = second_moments(table, smooth, cooling + least)
        decay, forcing = block(4, table, smooth, second | {"shear": rate})
        maxwellian = {name: planar.maxwellian(0.0)[name] for name in decay}
        size = dict(zip(FOURTH, (1.0, where(smooth, 0.0, 1.0), 0.0, 0.0), strict=True))
        floor = detached(or_nan(valid, _FLOOR))
        fourth, mu_min = solution_and_least_rate(decay, forcing, maxwellian, size, floor)

        ratio = -table["psi_02_20"] / where(smooth, 1.0, table["psi_02_02"])
        cumulants = {name: or_nan(mu_min > 0, x) for name, x in cumulants_of(fourth).items()}
        outputs = {"shear_rate": rate, "mu_min": mu_min} | planar.pressures(second) | cumulants
        for name in "shear_rate", "pxy":
            outputs[name] = where(
                is_floored, undefined_along(cooling, is_floored) - 1, outputs[name]
            )
        of_spins = {"theta": theta, "spin_stress_ratio": theta * ratio, "a02": cumulants["a02"]}
        outputs |= {name: or_nan(~smooth, x) for name, x in of_spins.items()}
        outputs = marked(outputs, ("mu_min", "a00"), leaving_smooth(gas))
        is_tie = (cooling == 0) & (rest == 0)  # of several slowest rates, which is a kink
        outputs = marked(outputs, ["mu_min"], undefined_along(gas.alpha, is_tie))
        # At κ = 0, the spins of perfectly rough grains lose nothing, and any loss empties them.
        outputs = marked(outputs, outputs, undefined_along(gas.beta, rest == 0))
        status = first_that_applies(
            (~valid, Status.INVALID),
            (mu_min != mu_min, Status.NOT_CONVERGED),
            (mu_min <= 0, Status.DIVERGENT),
            (smooth, Status.ARBITRARY),
            beyond_float32(mu_min < 3 * SLOWEST_IN_FLOAT32),
        )
        return {name: or_nan(valid, x) for name, x in outputs.items()} | {"status": status}


def second_moments(
    table: CoefficientTable, smooth: Real, cooling: Real
) -> tuple[SparseVector, Real]:
    """Return the stresses, and the shear rate a at which their work balances the cooling.

    Shear makes the stress xy from ⟨V_y²⟩, and the normal stresses from that stress times a, which
    is the work. So only the equation of xy holds a alone, and it gives a².
    """
    work = -cooling / 2  # a⟨V_x V_y⟩
    decay, _ = block(2, table, smooth, {"shear": 0.0})
    factors, sheared = Factors.of(decay, 0.0, ()), block(2, table, smooth, {"shear": 1.0})
    (xy,) = (
        name
        for name in decay
        if planar.component(dict.fromkeys(decay, 0.0) | {name: 1.0}, "Vx", "Vy")
    )

    normal = factors.solve(
        {i: work * (decay[i].get(xy, 0.0) - row.get(xy, 0.0)) for i, row in sheared[0].items()}
    )
    source = sheared[1][xy] + total(
        (decay[xy].get(j, 0.0) - x) * normal[j] for j, x in sheared[0][xy].items()
    )
    per_rate = factors.solve(dict.fromkeys(decay, 0.0) | {xy: source})
    rate = sqrt(work / per_rate[xy])
    return {name: normal[name] + rate * per_rate[name] for name in decay}, rate


def block(
    degree: int, table: CoefficientTable, smooth: Real, known: Named
) -> tuple[SparseMatrix, SparseVector]:
    """Return `decay` and `forcing` in dy/dτ = forcing - decay·y, for one degree and zero spin."""
    hierarchy, known = planar.planar(False, ("shear",)), {**known, "v2": 1.0, "w2": 1.0}
    names = [
        name
        for name, degrees in hierarchy.degrees.items()
        if sum(degrees) == degree and name not in (*known, *planar.ODD.values())
    ]
    rows, decay, forcing = hierarchy.evaluated(table), {}, {}
    for name in names:
        row = {name: 0.0}
        forcing[name] = 0.0
        for monomial, coefficient in rows[name].items():
            term = coefficient * product(known[x] for x in monomial if x in known)
            others = [x for x in monomial if x not in known]
            if not others:
                forcing[name] += term
            elif others[0] in names and len(others) == 1:
                row[others[0]] = row.get(others[0], 0.0) - term
        if not hierarchy.degrees[name][0]:  # smooth grains keep their spins; this hides them
            row[name] = where(smooth, 2.0, row[name])
        decay[name] = row
    return decay, forcing
