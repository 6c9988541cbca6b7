"""NumPyro's NUTS on the tutorial's video, with its intervals beside those of `fit`.

Run it as `python -m experiments.sampling`. It needs NumPyro.
"""

import re
import time
from io import StringIO
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions, infer

import irmm_jax as irmm

BETA = 0.44
_TUTORIAL = Path(__file__).parent.parent / "docs/tutorial.md"


def video() -> dict[str, np.ndarray]:
    """The columns of the tutorial's `video.csv`."""
    (text,) = re.findall(r'title="video.csv"\n(.*?)```', _TUTORIAL.read_text("utf-8"), re.DOTALL)
    columns = np.loadtxt(StringIO(text), delimiter=",", skiprows=1).T
    return dict(zip(("time", "temp_trans", "temp_rot"), columns, strict=True))


def model(data: dict[str, np.ndarray]) -> None:
    """Flat priors, and errors of one unknown fraction of each temperature."""
    alpha = numpyro.sample("alpha", distributions.Uniform(0.5, 1))
    friction = numpyro.sample("friction", distributions.Uniform(0.01, 0.5))
    theta = numpyro.sample("theta", distributions.Uniform(0.01, 1))
    warmth = numpyro.sample("warmth", distributions.Uniform(0.8, 1.2))  # T_t over the first row's
    rate = numpyro.sample("rate", distributions.LogUniform(1, 300))  # collisions a second, at first
    noise = numpyro.sample("noise", distributions.LogUniform(1e-3, 0.1))
    run = irmm.relax(
        irmm.Gas(alpha, BETA, friction=friction),
        irmm.State(theta=theta, temp_trans=warmth),
        rate * (data["time"] - data["time"][0]),
        model="hard_spheres",
        clock="physical",
    )
    for name in ("temp_trans", "temp_rot"):
        expected = distributions.Normal(jnp.log(getattr(run, name)), noise)
        numpyro.sample(name, expected, obs=np.log(data[name] / data["temp_trans"][0]))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    data, start = video(), time.perf_counter()
    guess = infer.init_to_value(values=dict(alpha=0.9, friction=0.1, theta=0.2, warmth=1, rate=20))
    kernel = infer.NUTS(model, dense_mass=True, init_strategy=guess)
    chain = infer.MCMC(kernel, num_warmup=500, num_samples=2000, progress_bar=False)
    chain.run(jax.random.key(0), data, extra_fields=("num_steps",))
    samples, counts = jax.block_until_ready((chain.get_samples(), chain.get_extra_fields()))
    print(
        f"2,000 samples in {time.perf_counter() - start:.0f} s with compiling and warming up; "
        f"{counts['num_steps'].sum():,} gradients, {counts['diverging'].sum()} divergences"
    )
    fitted = irmm.fit(data, "friction", lab=True, beta=BETA)
    for name in ("alpha", "friction", "theta"):
        sampled = np.percentile(samples[name], [2.5, 97.5])
        print(
            "{}, 95%: NUTS {:.4f} to {:.4f}; fit {:.4f} to {:.4f}".format(
                name, *sampled, *fitted.intervals[name]
            )
        )
