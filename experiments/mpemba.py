"""The Mpemba effect: where a hotter sample with another θ overtakes a cooler one.

Both relax under the same heating, on the physical clock. The cooler starts at twice the steady
temperature with the steady θ, and the hotter starts 10% above it.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import irmm_jax as irmm
from irmm_jax.plots.style import line_style, panels, styled

from .common import begin, draw_on_grid, finish, gases, on_grid

DRIVE = {"heating": irmm.Heating(0.2, 0.2), "clock": "physical"}
TIMES = np.linspace(0, 15, 61)
LIMITS = np.log(100)  # the hotter sample's θ stays within this factor of the steady one


def prepared(steady, level, factor=1.0, spin=0.0) -> irmm.State:
    """A Maxwellian at `level` times the steady T and `factor` times the steady θ."""
    theta = factor * steady.theta
    return irmm.State(2 * level * steady.temperature / (1 + theta), theta, spin)


def strongest(gas: irmm.Gas, steady, steps: int = 60) -> tuple[jax.Array, ...]:
    """The lead, θ factor and spin of the preparation that gets farthest ahead, for every gas."""
    cool = irmm.relax(gas, prepared(steady, 2), TIMES, **DRIVE).temperature

    def lead(knobs):
        hot = prepared(steady, 2.2, jnp.exp(LIMITS * (2 * knobs[0] - 1)), knobs[1])
        gap = cool - irmm.relax(gas, hot, TIMES, **DRIVE).temperature
        return gap.max(-1) / steady.temperature

    # Two starts for each gas: one with cold spins and one with hot spins.
    starts = jnp.array([[0.2, 0.8], [0.5, 0.5]])
    knobs = jnp.broadcast_to(starts[..., None, None], (2, 2, *cool.shape[:2]))
    adam = optax.adam(optax.cosine_decay_schedule(0.08, steps), eps=1e-14)
    state = adam.init(knobs)
    for _ in range(steps):
        update, state = adam.update(jax.grad(lambda x: -lead(x).sum())(knobs), state)
        knobs = optax.projections.projection_box(optax.apply_updates(knobs, update), 0, 1)
    leads = lead(knobs)
    best = jnp.where(leads[0] > leads[1], knobs[:, 0], knobs[:, 1])
    return leads.max(0), jnp.exp(LIMITS * (2 * best[0] - 1)), best[1]


@styled
def main() -> None:
    folder, size = begin(__doc__, 32)
    gas = gases(size)
    steady = irmm.steady_state(gas, **DRIVE)
    cold_spins, hot_spins = (
        irmm.crossing_time(gas, prepared(steady, 2.2, x), prepared(steady, 2), **DRIVE).time
        for x in (0.1, 10)
    )
    lead, factor, spin = strongest(gas, steady)
    result = {"lead": lead, "factor": factor, "spin": spin}
    result = {name: np.where(lead > 1e-6, x, np.nan) for name, x in result.items()}
    maps = on_grid(gas, cold_spins=cold_spins, hot_spins=hot_spins, **result)

    figure, axes = panels(4, width=4)
    titles = {
        "cold_spins": r"crossing time, from $\theta_\infty/10$",
        "lead": r"greatest lead, over $T_\infty$",
        "factor": r"its $\theta(0)/\theta_\infty$",
    }
    for panel, (name, title) in zip(axes, titles.items(), strict=False):
        draw_on_grid(panel, maps, name, title)

    best = maps.isel(maps["lead"].argmax(...))
    one = irmm.Gas(float(best.alpha), float(best.beta))
    steady = irmm.steady_state(one, **DRIVE)
    samples = {"cooler": (2,), "hotter": (2.2, float(best.factor), float(best.spin))}
    for k, (label, recipe) in enumerate(samples.items()):
        run = irmm.relax(one, prepared(steady, *recipe), TIMES, **DRIVE)
        axes[3].plot(TIMES, run.temperature / steady.temperature, label=label, **line_style(2 * k))
    title = rf"strongest: $\alpha$ = {one.alpha:.2f}, $\beta$ = {one.beta:.2f}"
    axes[3].set(xlabel="$t$", ylabel=r"$T/T_\infty$", title=title)
    axes[3].legend()
    figure.suptitle("Mpemba effect. Hatched: the hotter sample never overtakes")

    for name in ("cold_spins", "hot_spins", "lead"):
        print(f"{name}: overtakes in {float(maps[name].notnull().mean()):.0%} of the gases")
    print(f"the best X(0) is never below {float(maps['spin'].min()):.3g}")
    print("strongest:", *(f"{x} = {float(best[x]):.3g}" for x in ("alpha", "beta", *result)))
    finish(folder, "mpemba", figure, maps)


if __name__ == "__main__":
    main()
