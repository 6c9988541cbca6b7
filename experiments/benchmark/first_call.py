"""One first answer, in a fresh process: prints the seconds from before the imports to the end."""

import json
import sys
import time


def relax(folder: str) -> None:
    import jax
    import numpy as np

    import irmm_jax as irmm

    jax.config.update("jax_enable_x64", jax.default_backend() != "tpu")
    x = np.load(f"{folder}/members.npz")
    gas = irmm.Gas(x["alpha"], x["beta"], x["kappa"])
    state = irmm.State(theta=x["theta"], spin=x["spin"])
    jax.block_until_ready(irmm.relax(gas, state, np.load(f"{folder}/times.npy")))


def sensitivity(folder: str) -> None:
    import numpy as np

    import irmm_jax as irmm

    points = dict(np.load(f"{folder}/members.npz"))
    irmm.sensitivity(points=points, times=np.load(f"{folder}/times.npy"))


def heyoka(folder: str, terms: dict, threads: int, compact: bool) -> None:
    """Solve with heyoka, which reads its coefficients and so is spared computing them."""
    import heyoka
    import numpy as np

    from .taylor import Integrator

    if hasattr(heyoka.llvm_state, "set_diskcache_enabled"):
        heyoka.llvm_state.set_diskcache_enabled(False)
    given = [np.load(f"{folder}/heyoka{n}.npy") for n in range(3)]
    integrator, times = Integrator(terms, 1e-13, threads, compact), np.load(f"{folder}/times.npy")
    integrator(len(given[2]), lambda part: tuple(x[..., part] for x in given), times)


if __name__ == "__main__":
    start = time.perf_counter()
    globals()[sys.argv[1]](*json.loads(sys.argv[2]))
    print(time.perf_counter() - start)
