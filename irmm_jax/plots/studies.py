"""Plots of fits and of Sobol indices."""

import textwrap

import numpy as np
import xarray
from matplotlib.figure import Figure

from ..analysis.inference.fitting.report import Fit
from ..model.labels import symbol_of
from ..model.names import OUTPUTS
from .style import COLOURS, line_style, panels, shared_legend


def draw_fit(fit: Fit) -> Figure:
    """Draw the data with the model, the residuals below them, and any warnings in red."""
    curves = fit.data.curves
    columns = min(len(curves), 4)
    rows = -(-len(curves) // columns)
    notes = [textwrap.fill(x, 50 * max(columns, 2) - 10) for x in fit.warnings]
    size = 4.2 * max(columns, 1.7), 3.9 * rows + 0.8 + 0.2 * sum(x.count("\n") + 1 for x in notes)
    figure = Figure(size, layout="constrained")
    grid = figure.add_gridspec(2 * rows, columns, height_ratios=[5, 2] * rows)
    for k, (name, points) in enumerate(curves.items()):
        above = figure.add_subplot(grid[2 * (k // columns), k % columns])
        below = figure.add_subplot(grid[2 * (k // columns) + 1, k % columns], sharex=above)
        time, value, error = (x[points] for x in (fit.data.time, fit.data.value, fit.data.error))
        above.errorbar(time, value, error, fmt="o", markersize=3, color=COLOURS[1], label="data")
        above.plot(fit.curves["time"], fit.curves[name], color="black", label="model")
        above.set_ylabel(symbol_of(name))
        above.tick_params(labelbottom=False)
        if name.startswith("temp") and (value > 0).all() and value[-1] < value[0]:
            above.set_yscale("log")
        below.axhspan(-2, 2, color="0.9")
        below.axhline(0, color="black", linewidth=0.6)
        below.plot(time, fit.residuals[points], "o", markersize=3, color=COLOURS[1])
        below.set(xlabel="time", ylabel="residual / error")
    figure.axes[0].legend()

    estimates = [
        f"{symbol_of(f'{name}_0' if name in OUTPUTS else name)} "
        + ("undetermined" if name in fit.undetermined else f"= {x:.4g} ± {fit.stderr[name]:.2g}")
        for name, x in fit.estimates.items()
    ]
    lines = (",  ".join(estimates[k : k + 3]) for k in range(0, len(estimates), 3))
    title = "\n".join(lines) if fit.converged else "The search did not converge"
    if fit.doubts:
        title = f"Doubtful fit:  {title}"
    figure.suptitle(
        title,
        fontsize=11,
        wrap=True,
        color=COLOURS[2] if fit.doubts or not fit.converged else "black",
    )
    if notes:
        figure.supxlabel("\n".join(notes), fontsize=10, color=COLOURS[2])
    return figure


def draw_sobol(indices: xarray.Dataset) -> Figure:
    """Draw both indices of each output with their intervals, against time if there is any."""
    for dim in ("output", "parameter"):
        indices = indices if dim in indices.dims else indices.expand_dims(dim)
    outputs, parameters = indices["output"].values, indices["parameter"].values
    figure, axes = panels(len(outputs))
    for output, panel in zip(outputs, axes, strict=True):
        for k, parameter in enumerate(parameters):
            one = indices.sel(output=output, parameter=parameter)
            for dash, kind in ((0, "total"), (2, "first_order")):
                value, low, high = (one[kind + end].values for end in ("", "_low", "_high"))
                style = line_style(k, dash)
                colour, label = style["color"], f"{symbol_of(parameter)}, {kind.replace('_', ' ')}"
                if "time" in one.dims:
                    panel.plot(one["time"], value, label=label, **style)
                    panel.fill_between(one["time"], low, high, color=colour, alpha=0.2, lw=0)
                else:
                    place = k + 0.2 * (dash - 1)
                    look = {"edgecolor": colour, "fill": False, "hatch": "" if dash else "///"}
                    panel.bar(place, value, 0.4, yerr=high - value, label=label, **look)
        panel.set(title=symbol_of(output), ylabel="Sobol index", ylim=(-0.05, 1.05))
        if "time" in indices.dims:
            panel.set_xlabel(indices["time"].attrs.get("long_name", "time"))
        else:
            panel.set_xticks(np.arange(len(parameters)), [symbol_of(x) for x in parameters])
    shared_legend(figure, axes[0])
    return figure
