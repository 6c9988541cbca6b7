"""The Kovacs effect: the hump after the heating is switched at the right temperature.

A gas in its steady state is left to cool. When T reaches the steady value of a weaker heating,
that heating is switched on. T has its final value then, but θ has not, so T moves away and back.
"""

import jax
import numpy as np
from matplotlib.colors import SymLogNorm

import irmm_jax as irmm
from irmm_jax.plots.style import line_style, panels, styled

from .common import begin, draw_on_grid, finish, gases, on_grid

STRONG, WEAK, CLOCK = irmm.Heating(1, 1), irmm.Heating(0.2, 0.2), "physical"


def at_the_switch(gas: irmm.Gas) -> irmm.State:
    """The state of each gas at its own moment of switching."""
    start = irmm.steady_state(gas, STRONG, CLOCK).state
    level = irmm.steady_state(gas, WEAK, CLOCK).temperature
    # Cooling freely, T comes within `level` of zero at the moment when it equals `level`.
    wait = irmm.settling_time(gas, start, "temperature", level, target=0, clock=CLOCK).time

    def cool(gas, start, wait):
        return irmm.relax(gas, start, wait[None], clock=CLOCK).final

    members = jax.tree.map(lambda x: np.broadcast_to(x, wait.shape), (gas, start, wait))
    return jax.vmap(jax.vmap(cool))(*members)


@styled
def main() -> None:
    folder, size = begin(__doc__, 60)
    gas = gases(size)
    state, steady = at_the_switch(gas), irmm.steady_state(gas, WEAK, CLOCK)
    hump = irmm.overshoot(gas, state, "temperature", heating=WEAK, clock=CLOCK)
    maps = on_grid(gas, height=hump.height / steady.temperature, delay=hump.time)

    figure, axes = panels(3, width=4.2)
    for panel, name, title in zip(axes, maps, (r"hump, over $T_\infty$", "its time"), strict=False):
        draw_on_grid(panel, maps, name, title)
    axes[0].collections[0].set_norm(SymLogNorm(1e-3, vmin=-0.2, vmax=0.2))
    axes[0].contour(maps.alpha, maps.beta, maps["height"].T, [0], colors="black", linewidths=1)
    times = np.linspace(0, 40, 201)
    run = irmm.relax(gas, state, times, heating=WEAK, clock=CLOCK)
    for k, place in enumerate((maps["height"].argmax(...), maps["height"].argmin(...))):
        i, j = int(place["alpha"]), int(place["beta"])
        label = rf"$\alpha$ = {gas.alpha[i, 0]:.2f}, $\beta$ = {gas.beta[j]:.2f}"
        excess = run.temperature[i, j] / steady.temperature[i, j] - 1
        axes[2].plot(times, excess, label=label, **line_style(2 * k))
        height = maps["height"].values[i, j]
        print(f"extreme: {height:+.2%} at α = {gas.alpha[i, 0]:.2f}, β = {gas.beta[j]:.2f}")
    axes[2].set(xlabel="time after the switch", ylabel=r"$T/T_\infty - 1$", title="the extremes")
    axes[2].legend(loc="center", bbox_to_anchor=(0.45, 0.25))
    print(f"the hump is positive in {float((maps['height'] > 0).mean()):.0%} of the gases")
    finish(folder, "kovacs", figure, maps)


if __name__ == "__main__":
    main()
