"""The data figures of Kremer and Santos, and one on their equation for the cumulants."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..analysis.stationary.beta0 import beta0
from ..analysis.stationary.cooling import hcs
from ..backends.host.devices import in_float64
from ..core.checks import Values
from ..files.stores.paths import atomically, require_writable
from ..model.grains.gas import Gas
from ..model.labels import symbol_of
from ..model.names import CUMULANTS
from ..model.states.state import State
from ..solvers.relax import relax
from .style import line_style, panels, save_figure, shared_legend, styled

_ALPHAS = np.array([0.4, 0.6, 0.8, 1.0])
_BETAS = np.linspace(-1, 1, 801)[1:]  # β = -1 itself is another model: smooth particles

Drawing = tuple[Figure, dict[str, pd.DataFrame]]  # and the data, by the suffix of their file


def _against_beta(columns: dict[str, Values], beta: np.ndarray = _BETAS) -> pd.DataFrame:
    alpha, beta = np.broadcast_arrays(_ALPHAS[:, None], beta)
    columns = {"alpha": alpha, "beta": beta} | columns
    return pd.DataFrame({name: np.ravel(x) for name, x in columns.items()})


def _curves(axes: Axes, data: pd.DataFrame, name: str, label: str) -> None:
    for k, (alpha, curve) in enumerate(data.groupby("alpha")):
        axes.plot(curve["beta"], curve[name], label=rf"$\alpha = {alpha:g}$", **line_style(k))
    axes.set(xlabel=r"$\beta$", ylabel=label, xlim=(-1, 1))


def _finish(figure: Figure, axes: list[Axes]) -> Figure:
    for letter, panel in zip("abcd", axes, strict=False):
        panel.set_title(f"({letter})", loc="left", fontsize=10)
    shared_legend(figure, axes[0])
    return figure


def _temperature_ratios() -> Drawing:
    theta = np.asarray(hcs(Gas(_ALPHAS[:, None], _BETAS)).theta)
    data = _against_beta({"theta": theta, "rot_over_mean": 2 * theta / (1 + theta)})
    figure, axes = panels(2)
    _curves(axes[0], data, "theta", "$T_r/T_t$")
    _curves(axes[1], data, "rot_over_mean", "$T_r/T$")
    axes[0].set(yscale="log", ylim=(1e-2, 1e3))
    axes[1].set(ylim=(0, 2))
    return _finish(figure, axes), {"": data}


def _divergence() -> Drawing:
    gas = Gas(_ALPHAS[:, None], _BETAS)
    rates = _against_beta({"mu_min": hcs(gas).mu_min, "mu_min_printed": hcs(gas, "printed").mu_min})
    alpha = np.linspace(0, 1, 201)
    threshold = pd.DataFrame({"alpha": alpha, "beta0": np.asarray(beta0(alpha))})
    figure, axes = panels(3)
    for panel, name in zip(axes, ("mu_min", "mu_min_printed"), strict=False):
        label = symbol_of("mu_min") + (", as printed" if "printed" in name else ", exact")
        _curves(panel, rates, name, label)
        panel.axhline(0, color="0.6", linewidth=0.6)
        panel.plot(beta0(_ALPHAS[:-1]), np.zeros(3), "o", color="black", mfc="white", markersize=5)
        panel.set_ylim(-0.03, 0.35)
    axes[2].plot(alpha, threshold["beta0"], color="black")
    axes[2].fill_between(alpha, -1, threshold["beta0"], color="0.88")
    axes[2].text(0.08, -0.85, "the fourth\nmoments diverge")
    axes[2].set(xlabel=r"$\alpha$", ylabel=r"$\beta_0$", xlim=(0, 1), ylim=(-1, -0.3))
    return _finish(figure, axes), {"": rates, "_beta0": threshold}


def _cumulants() -> Drawing:
    # The curves rise only very close to their asymptotes, so crowd the points there.
    lowest = np.asarray(beta0(_ALPHAS))[:, None]
    beta = np.minimum(lowest + (1 - lowest) * np.linspace(0, 1, 801)[1:] ** 2.5, 1)
    state = hcs(Gas(_ALPHAS[:, None], beta))
    data = _against_beta({name: getattr(state, name) for name in CUMULANTS}, beta)
    figure, axes = panels(4)
    ranges = (0, 2), (0, 3), (0, 3), (-1.2, 0)
    for panel, name, limits in zip(axes, CUMULANTS, ranges, strict=True):
        _curves(panel, data, name, symbol_of(name))
        for k, asymptote in enumerate(np.asarray(beta0(_ALPHAS[:-1]))):
            panel.axvline(asymptote, linewidth=0.6, alpha=0.7, **line_style(k))
        panel.set_ylim(limits)
    return _finish(figure, axes), {"": data}


def _printed_against_exact() -> Drawing:
    times, frames = np.linspace(0, 20, 201), []
    figure, axes = panels(4)
    for k, spin in enumerate((0.0, 0.5)):
        for dash, equations in ((0, "exact"), (2, "printed")):
            run = relax(Gas(0.8, 0.5), State(spin=spin), times, equations=equations)
            values = {name: np.asarray(getattr(run, name)) for name in CUMULANTS}
            case = {"equations": equations, "spin_0": spin, "time": times}
            frames.append(pd.DataFrame(case | values))
            for panel, name in zip(axes, CUMULANTS, strict=True):
                look = line_style(2 * k, dash)
                look.update(linewidth=1.2 + 0.9 * k, alpha=1 - 0.35 * k)
                panel.plot(times, values[name], label=f"{equations}, $X(0) = {spin:g}$", **look)
                panel.set(xlabel=r"$\tau$", ylabel=symbol_of(name), xlim=(0, 20))
    title = r"From a Maxwellian, with $\alpha = 0.8$, $\beta = 0.5$, $\kappa = 2/5$"
    figure.suptitle(title, fontsize=11)
    return _finish(figure, axes), {"": pd.concat(frames)}


_FIGURES: dict[str, Callable[[], Drawing]] = {
    "temperature_ratios": _temperature_ratios,
    "divergence": _divergence,
    "cumulants": _cumulants,
    "printed_against_exact": _printed_against_exact,
}


@styled
def write_figures(folder: Path, overwrite: bool = False) -> list[Path]:
    """Write each figure as PNG and PDF, and its data as CSV."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ValueError(f"cannot write to {folder}: {error.strerror}") from error
    paths = [folder / f"{name}{end}" for name in _FIGURES for end in (".png", ".pdf", ".csv")]
    paths.append(folder / "divergence_beta0.csv")
    for path in paths:
        require_writable(path, overwrite)

    for name, draw in _FIGURES.items():
        with in_float64():
            figure, tables = draw()
        for suffix in (".png", ".pdf"):
            save_figure(figure, folder / f"{name}{suffix}")
        for suffix, table in tables.items():
            with atomically(folder / f"{name}{suffix}.csv") as draft:
                table.to_csv(draft, index=False, na_rep="NaN")
    return sorted(paths)
