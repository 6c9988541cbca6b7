"""Long names and symbols of the quantities, for stored results and for plots."""

from typing import Any

import numpy as np

from ..core.status import Status
from .derived import DERIVED
from .names import PRESSURES

# A long name, and a symbol in LaTeX.
_QUANTITIES = {
    "alpha": ("coefficient of normal restitution", r"\alpha"),
    "beta": ("coefficient of tangential restitution", r"\beta"),
    "kappa": ("reduced moment of inertia", r"\kappa"),
    "friction": ("coefficient of sliding friction", r"\mu_\mathrm{f}"),
    "volume_fraction": ("share of the volume or area that the grains fill", r"\phi"),
    "vortex_length": ("box size beyond which vortices grow", r"L_\mathrm{vortex}"),
    "cluster_length": ("box size beyond which clusters grow", r"L_\mathrm{cluster}"),
    "temp_trans": ("translational temperature", "T_t"),
    "temp_rot": ("rotational temperature", "T_r"),
    "theta": ("temperature ratio T_r/T_t", r"\theta"),
    "spin": ("share of the rotational energy in the mean spin", "X"),
    "a20": ("translational kurtosis cumulant", "a_{20}^{(0)}"),
    "a02": ("rotational kurtosis cumulant", "a_{02}^{(0)}"),
    "a11": ("energy correlation cumulant", "a_{11}^{(0)}"),
    "a00": ("orientational correlation cumulant", "a_{00}^{(1)}"),
    **{name: (x.meaning, x.symbol) for name, x in DERIVED.items()},
    "heat_trans": ("rate of translational heating", "H_t"),
    "heat_rot": ("rate of rotational heating", "H_r"),
    "shear": ("shear rate", "a"),
    "drag_trans": ("rate of drag on the velocity", r"\gamma_t"),
    "drag_rot": ("rate of drag on the spin", r"\gamma_r"),
    **{
        x: (f"{x[1:]} component of the pressure tensor over nT_t", f"P_{{{x[1:]}}}")
        for x in PRESSURES
    },
    "shear_rate": ("shear rate over the collision frequency", r"a/\nu_\mathrm{M}"),
    "spin_stress_ratio": (
        "shear stress of the spins over that of the velocities",
        r"P^\omega_{xy}/P_{xy}",
    ),
    "viscosity": ("shear viscosity", r"\eta"),
    "spin_viscosity": ("viscosity of the spin stress", r"\eta_\mathrm{spin}"),
    "bulk_viscosity": ("bulk viscosity", r"\eta_b"),
    "xi": ("fall of the cooling rate with expansion", r"\xi"),
    "conductivity": ("thermal conductivity", r"\lambda"),
    "diffusive_conductivity": ("diffusive heat conductivity", r"\mu"),
    "tau": ("time in collisions", r"\tau"),
    "time": ("physical time", "t"),
    "zeta": ("cooling rate over the collision frequency", r"\zeta/\nu_\mathrm{M}"),
    "rate": ("slowest rate of approach", r"\lambda"),
    "mu_min": ("slowest relaxation rate of the cumulants", r"\mu_\mathrm{min}"),
    "beta0": ("roughness below which the fourth moments diverge", r"\beta_0"),
    "exponent": ("degree from which moments diverge", "s"),
    "error": ("estimated error of the exponent", r"\delta s"),
    "event_time": ("time of the event", r"t_\mathrm{event}"),
    "height": ("output at the event, less its stationary value", r"\mathrm{height}"),
    "member": ("row of the table of points", r"\mathrm{member}"),
    "missing": ("number of members that had no value", r"\mathrm{missing}"),
    "status": ("how the computation ended", r"\mathrm{status}"),
}


def attributes(name: str, clock: str = "collisions") -> dict[str, Any]:
    """Return the CF attributes of a variable in a dataset."""
    attrs: dict[str, Any] = {"long_name": _describe(name, clock)[0]}
    if name == "status":
        attrs["flag_values"] = np.array(list(Status), np.int8)
        attrs["flag_meanings"] = " ".join(status.name.lower() for status in Status)
    elif attrs["long_name"] != name:
        attrs["units"] = "1"  # all quantities are reduced
    return attrs


def symbol_of(name: str, clock: str = "collisions") -> str:
    """Return the quantity's symbol for Matplotlib, or its plain name if it has none."""
    symbol = _describe(name, clock)[1]
    return f"${symbol}$" if symbol else name


def _describe(name: str, clock: str = "collisions") -> tuple[str, str]:
    """Return the long name and the LaTeX symbol of a variable. An unknown one has no symbol."""
    if name == "time" and clock == "collisions":
        return _QUANTITIES["tau"]
    if name in _QUANTITIES:
        return _QUANTITIES[name]
    if name.startswith("second_") and (first := _describe(name.removeprefix("second_")))[1]:
        return f"{first[0]}, of the second run", rf"{{{first[1]}}}^{{\prime}}"
    base, _, suffix = name.rpartition("_")
    if suffix in ("t", "0", "stderr") and _describe(base)[1]:
        words, symbol = _describe(base)
        return {
            "t": (words, symbol),
            "0": (f"initial {words}", f"{symbol}(0)"),
            "stderr": (f"standard error of the {words}", rf"\delta {symbol}"),
        }[suffix]
    for d, kind, log in (("d", "derivative", ""), ("dln", "elasticity", r"\ln ")):
        top, _, bottom = name.removeprefix(f"{d}_").partition(f"_{d}_")
        if top in _QUANTITIES and bottom.removeprefix("second_") in _QUANTITIES:
            symbol = rf"\partial {log}{_describe(top)[1]}/\partial {log}{_describe(bottom)[1]}"
            return f"{kind} of {top} with respect to {bottom}", symbol
    return name, ""
