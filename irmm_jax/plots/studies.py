"""Pictures of fits and of Sobol indices."""

import numpy as np
import xarray
from matplotlib.figure import Figure

from ..analysis.inference.fitting.report import Fit
from ..model.labels import symbol_of
from ..model.state import OUTPUTS
from .style import COLOURS, line_style, panels, shared_legend


def draw_fit(fit: Fit) -> Figure:
    """The data against the model."""
    names = [name for name in OUTPUTS if name in fit.data.output]
    figure, axes = panels(len(names))
    for name, panel in zip(names, axes, strict=True):
        own = fit.data.output == name
        points = fit.data.time[own], fit.data.value[own], fit.data.error[own]
        panel.errorbar(*points, fmt="o", markersize=3, color=COLOURS[1], label="data")
        panel.plot(fit.curves["time"], fit.curves[name], color="black", label="model")
        panel.set(xlabel="time", ylabel=symbol_of(name))
    shared_legend(figure, axes[0])
    estimates = [
        f"{symbol_of(f'{name}_0' if name in OUTPUTS else name)} "
        + ("undetermined" if name in fit.undetermined else f"= {x:.4g} ± {fit.stderr[name]:.2g}")
        for name, x in fit.estimates.items()
    ]
    title = ",  ".join(estimates) if fit.converged else "The search did not converge"
    figure.suptitle(title, fontsize=11, wrap=True)
    return figure


def draw_sobol(indices: xarray.Dataset) -> Figure:
    """Both indices of each output, with their intervals; against time if there is any."""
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
