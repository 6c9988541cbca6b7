"""The sheared state beside hard spheres, where it diverges, and the transport coefficients.

Run it as `python -m experiments.flows`.
"""

from pathlib import Path

import numpy as np

import irmm_jax as irmm
from irmm_jax.model.labels import symbol_of
from irmm_jax.plots.style import line_style, panels, save_figure, shared_legend, styled

from .common import begin

BETAS = np.array([-0.5, 0, 0.5, 1])[:, None]
ALPHAS, SIMULATED = np.linspace(0.5, 1, 201), np.array([0.5, 0.65, 0.8, 0.95])
COEFFICIENTS = (
    "viscosity",
    "spin_viscosity",
    "bulk_viscosity",
    "xi",
    "conductivity",
    "diffusive_conductivity",
)


def hard_spheres(particles: int) -> dict[str, np.ndarray]:
    """The steady stresses. On the physical clock a gas finds the T_t that balances any shear."""
    rate = irmm.steady_shear(irmm.Gas(SIMULATED, BETAS, augmented=True)).shear_rate
    options = dict(model="hard_spheres", shear=rate, clock="physical", keep_particles=False)
    run = irmm.simulate(
        irmm.Gas(SIMULATED, BETAS), irmm.State(theta=0.4), np.arange(25, 41), particles, **options
    )
    return {name: np.mean(getattr(run, name), -1) for name in ("pxx", "pyy", "pxy")}


def _with_friction(stresses: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    named = {symbol_of(name): x for name, x in stresses.items()}
    return named | {"friction, $-P_{xy}/P_{yy}$": -stresses["pxy"] / stresses["pyy"]}


@styled
def draw_stresses(path: Path, particles: int) -> None:
    """The augmented model as curves, and hard spheres as points."""
    points = _with_friction(spheres := hard_spheres(particles))
    curves, beside = (
        _with_friction(
            {
                name: getattr(irmm.steady_shear(irmm.Gas(x, BETAS, augmented=True)), name)
                for name in spheres
            }
        )
        for x in (ALPHAS, SIMULATED)
    )
    figure, axes = panels(4, 4, 3)
    for panel, name in zip(axes, curves, strict=True):
        for k, beta in enumerate(BETAS[:, 0]):
            panel.plot(ALPHAS, curves[name][k], label=rf"$\beta = {beta:g}$", **line_style(k))
            panel.plot(
                SIMULATED, points[name][k], "os^d"[k], color=line_style(k)["color"], mfc="none"
            )
        panel.set(xlabel=r"$\alpha$", ylabel=name)
        gap = beside[name] / points[name] - 1
        print(f"{name}: the model is off by {gap.min():+.0%} to {gap.max():+.0%}")
    shared_legend(figure, axes[0])
    save_figure(figure, path)


@styled
def draw_coefficients(path: Path) -> None:
    """The transport coefficients of the plain Maxwell model against β."""
    alphas, betas = np.array([0.7, 0.8, 0.9, 1])[:, None], np.linspace(-1, 1, 1001)[1:]
    result, (figure, axes) = irmm.transport(irmm.Gas(alphas, betas)), panels(6)
    for panel, name in zip(axes, COEFFICIENTS, strict=True):
        for k, alpha in enumerate(alphas[:, 0]):
            panel.plot(
                betas, getattr(result, name)[k], label=rf"$\alpha = {alpha:g}$", **line_style(k)
            )
        panel.set(xlabel=r"$\beta$", ylabel=symbol_of(name), xlim=(-1, 1))
    axes[2].set_yscale("log")
    axes[2].set_ylim(0.3, 30)
    for panel in axes[4:]:
        panel.set_ylim(-5, 120)
    shared_legend(figure, axes[0])
    save_figure(figure, path)


@styled
def draw_divergence(path: Path, size: int) -> None:
    """μ_min of the sheared state, for both models."""
    alpha, beta = np.linspace(0, 1, size), np.linspace(-1, 1, size + 1)[1:, None]
    figure, axes = panels(2, width=4.4)
    for panel, augmented in zip(axes, (False, True), strict=True):
        rate = np.asarray(irmm.steady_shear(irmm.Gas(alpha, beta, augmented=augmented)).mu_min)
        mesh = panel.pcolormesh(
            alpha, beta[:, 0], np.ma.masked_less_equal(rate, 0), vmin=0, rasterized=True
        )
        panel.patch.set(hatch="xxxx", edgecolor="0.55")
        model = "augmented" if augmented else "plain"
        panel.set(xlabel=r"$\alpha$", ylabel=r"$\beta$", title=f"{model} model")
        figure.colorbar(mesh, ax=panel, label=symbol_of("mu_min"))
        rows, columns = np.nonzero(rate <= 0)
        most = alpha[columns].max(initial=0), beta[rows].max(initial=-1)
        print(f"{model}: diverges up to α = {most[0]:.2f} and β = {most[1]:.2f}")
    save_figure(figure, path)


if __name__ == "__main__":
    folder, size = begin(__doc__, 300)
    draw_coefficients(folder / "transport.png")
    draw_divergence(folder / "shear_divergence.png", size)
    draw_stresses(folder / "shear.png", 40_000)
