"""Exact moment dynamics of the inelastic rough Maxwell model of a granular gas, in JAX."""

from importlib import import_module as _import_module

__version__ = "0.1.0"

# Each public name is imported when first used, so that `irmm --help` need not wait for JAX.
_MODULES = {
    "analysis.beta0": ("beta0",),
    "analysis.cooling": ("hcs",),
    "analysis.events": ("crossing_time", "overshoot", "settling_time"),
    "analysis.fit": ("fit",),
    "analysis.sobol": ("sobol",),
    "analysis.simulation": ("Particles", "simulate"),
    "analysis.steady": ("steady_state",),
    "analysis.tails": ("tail_exponent",),
    "analysis.thresholds": ("growth_rate", "thresholds"),
    "model.coefficients": ("coefficients",),
    "model.collision": ("collide",),
    "model.gas": ("Gas",),
    "model.heating": ("Heating", "Schedule"),
    "model.moments": ("Moments", "collisional_moments"),
    "model.rates": (
        "collision_frequency",
        "hard_sphere_alpha",
        "maxwell_alpha",
        "production_rates",
        "temperature_ratio",
    ),
    "model.state": ("State",),
    "model.status": ("Status",),
    "plots.results": ("plot",),
    "scans.api": ("scan", "sensitivity"),
    "scans.formats": ("load",),
    "solvers.relax": ("relax",),
}
__all__ = sorted(name for names in _MODULES.values() for name in names)


def __getattr__(name: str) -> object:
    for module, names in _MODULES.items():
        if name in names:
            globals()[name] = getattr(_import_module(f"{__name__}.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
