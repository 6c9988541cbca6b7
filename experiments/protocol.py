"""The heating that takes a cold gas to a hot steady state soonest, found by Optax.

Run it as `python -m experiments.protocol`.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

import irmm_jax as irmm
from irmm_jax.plots.style import line_style, panels, save_figure, shared_legend, styled

from .common import begin

GAS, COLD, HOT = irmm.Gas(0.8, 0.2), 0.05, 0.4  # only the velocities are heated
STRONGEST, TOLERANCE = 1.2, 0.01
TIMES = np.linspace(0, 20, 2001)


def relax(heating: object, times: jax.Array) -> tuple[jax.Array, jax.Array]:
    """T_t and T_r over their values in the hot steady state."""
    cold, hot = (irmm.steady_state(GAS, irmm.Heating(x), "physical") for x in (COLD, HOT))
    run = irmm.relax(GAS, cold.state, times, heating=irmm.Heating(heating), clock="physical")
    return run.temp_trans / hot.temp_trans, run.temp_rot / hot.temp_rot


def schedule(rates: jax.Array, duration: jax.Array) -> irmm.Schedule:
    """Equal pieces, and then the heating of the hot state."""
    return irmm.Schedule(jnp.linspace(0, duration, len(rates) + 1)[1:], jnp.append(rates, HOT))


def cost(protocol: tuple[jax.Array, jax.Array], strictness: float) -> jax.Array:
    """The duration, and a penalty for missing the steady temperatures at its end."""
    ratios = jnp.array(relax(schedule(*protocol), protocol[1][None]))
    return protocol[1] + strictness * jnp.sum((ratios - 1) ** 2)


def optimise(pieces: int, steps: int = 3000) -> irmm.Schedule:
    """Adam within the bounds, ever stricter about the end."""
    adam = optax.adam(optax.cosine_decay_schedule(0.03, steps, 0.02), b2=0.99)
    protocol = jnp.full(pieces, HOT), jnp.array(4.0)

    @jax.jit
    def step(protocol, state, strictness):
        update, state = adam.update(jax.grad(cost)(protocol, strictness), state)
        rates, duration = optax.apply_updates(protocol, update)
        return (jnp.clip(rates, 0, STRONGEST), jnp.maximum(duration, 0.1)), state

    state = adam.init(protocol)
    for strictness in np.geomspace(30, 3000, steps):
        protocol, state = step(protocol, state, strictness)
    return schedule(*protocol)


@styled
def draw(path: Path, protocols: dict[str, irmm.Schedule]) -> None:
    """Each protocol and its two temperatures. Prints when both stay near their steady values."""
    figure, axes = panels(3)
    for k, (name, protocol) in enumerate(protocols.items()):
        ratios = np.array(relax(protocol, TIMES))
        settled = TIMES[np.flatnonzero((abs(ratios - 1) > TOLERANCE).any(0))[-1]]
        print(f"{name}: within {TOLERANCE:.0%} from t = {settled:.2f}")
        rates = np.array(protocol.rates)[np.searchsorted(np.array(protocol.times), TIMES)]
        for panel, curve in zip(axes, (rates, *ratios), strict=True):
            panel.plot(TIMES, curve, label=name, **line_style(k + 1, 2 - 2 * k))
    for panel, label in zip(axes, ("$H_t$", "$T_t$ / steady", "$T_r$ / steady"), strict=True):
        panel.set(xlabel="$t$", ylabel=label, xlim=(0, 12))
    shared_legend(figure, axes[0])
    save_figure(figure, path)


if __name__ == "__main__":
    folder, pieces = begin(__doc__, 40)
    schedules = {"plain switch": irmm.Schedule([], [HOT]), "optimised": optimise(pieces)}
    draw(folder / "protocol.png", schedules)
