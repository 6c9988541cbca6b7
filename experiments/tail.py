"""The map of the tail exponent s, and the tail of a particle simulation beside it."""

import numpy as np

import irmm_jax as irmm
from irmm_jax.plots.style import DASHES, line_style, panels, styled

from .common import begin, finish

GAS, PARTICLES, DURATIONS = irmm.Gas(0.2, -0.2), 4_000_000, (10, 30, 100)
SHARES = np.geomspace(1e-5, 1e-1, 17)


def draw_exponents(axes, size: int):
    """The map, with the thresholds of three degrees."""
    maps = irmm.scan("tail", alpha=np.linspace(0, 1, size), beta=np.linspace(-1, 1, size + 1)[1:])
    beyond = (maps.status == irmm.Status.OUT_OF_RANGE) | np.isinf(maps.exponent)
    shown = maps.exponent.where(~beyond, 99).T
    mesh = axes.pcolormesh(maps.alpha, maps.beta, shown, vmin=3, vmax=20, cmap="YlGnBu")
    axes.figure.colorbar(mesh, ax=axes, label="$s$", extend="max")
    alpha = np.linspace(0, 0.999, 4 * size)
    for k, degree in enumerate((4, 6, 8)):
        # Along the curve β only falls, even where α turns back, so that orders the points.
        roots = np.asarray(irmm.thresholds(alpha, 0.4, degree))
        x, y = (
            np.broadcast_to(alpha[:, None], roots.shape)[np.isfinite(roots)],
            roots[np.isfinite(roots)],
        )
        axes.plot(
            x[y.argsort()], np.sort(y), color="black", linestyle=DASHES[k], label=f"degree {degree}"
        )
    axes.plot(GAS.alpha, GAS.beta, "k*", markersize=9, label="simulated")
    axes.set(xlabel=r"$\alpha$", ylabel=r"$\beta$", xlim=(0, 1), ylim=(-1, 1))
    axes.legend(loc="lower left", fontsize=8)
    return maps


def speeds(duration: float) -> np.ndarray:
    """√(V² + w²) of every grain over its root mean square, largest first."""
    grains = irmm.simulate(GAS, irmm.State(), [duration], PARTICLES).particles
    energy = np.sum(np.asarray(grains.velocity) ** 2 + np.asarray(grains.spin) ** 2, axis=1)
    return np.sort(np.sqrt(energy / energy.mean()))[::-1]


@styled
def main() -> None:
    folder, size = begin(__doc__, 64)
    figure, (chart, survival, slopes) = panels(3, width=4.2)
    maps = draw_exponents(chart, size)
    exponent, counts = float(irmm.tail_exponent(GAS).exponent), (SHARES * PARTICLES).astype(int)
    print(f"s = {exponent:.4f}")
    for k, duration in enumerate(DURATIONS):
        rho, look = speeds(duration), line_style(k) | {"label": rf"$\tau$ = {duration}"}
        rank = np.unique(np.geomspace(1, PARTICLES, 300).astype(int))
        survival.loglog(rho[rank - 1], rank / PARTICLES, **look)
        hill = np.array([1 / np.mean(np.log(rho[:n] / rho[n])) for n in counts])
        slopes.errorbar(SHARES, hill, hill / np.sqrt(counts), **look)
        report = [
            f"{hill[i]:.2f} ± {hill[i] / counts[i] ** 0.5:.2f} (top {SHARES[i]:.0e})"
            for i in (4, 8, 12)
        ]
        print(f"tau = {duration}: slope", ", ".join(report))
    guide = np.array([3, 40])
    survival.plot(guide, 3e-2 * (guide / 3) ** -exponent, color="0.5", label="slope $-s$")
    survival.set(
        xlabel=r"$\rho/\rho_\mathrm{rms}$", ylabel="fraction of grains faster", xlim=(0.5, 60)
    )
    slopes.axhline(exponent, color="0.5", label=f"$s$ = {exponent:.2f}")
    slopes.set(
        xscale="log", xlabel="fraction of grains used", ylabel="Hill's estimate of the slope"
    )
    survival.legend()
    slopes.legend()
    finish(folder, "tail", figure, maps)


if __name__ == "__main__":
    main()
