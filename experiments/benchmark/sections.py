"""The parts of the benchmark. Each gives the rows of one table."""

import tempfile
import time
from collections.abc import Iterator
from functools import cached_property, partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import irmm_jax as irmm
from irmm_jax.solvers.exponential import TERMS
from irmm_jax.solvers.lifted import lift

from . import numpy_peers, peers
from .measure import LOG_TIMES, TIMES, ensemble, error, in_fresh_process, outputs, timed, wait_for

Rows = Iterator[tuple[Any, ...]]
HAS_HEYOKA = find_spec("heyoka") is not None


class Benchmark:
    """One run, in which the sections share their ensemble and their baselines."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.gas, self.state = ensemble(size)
        self.relax = partial(irmm.relax, self.gas, self.state)

    def reference(self, times: np.ndarray, **drive: Any) -> Any:
        """heyoka at the tolerance of the floats; without it, Diffrax at 1e-13."""
        if HAS_HEYOKA:
            return peers.Heyoka(bool(drive), 1e-17)(
                self.gas, self.state, times, drive.get("heating")
            )
        with jax.enable_x64(True), jax.default_device(jax.devices("cpu")[0]):
            return jax.tree.map(np.asarray, outputs(self.relax(times, rtol=1e-13, **drive)))

    @cached_property
    def plain_call(self) -> Any:
        return timed(lambda: self.relax(TIMES), 15)

    def _each(self, timing: Any, size: int | None = None) -> float:
        return 1e6 * timing.seconds / (size or self.size)

    def relaxation(self) -> Rows:
        """Relaxation"""
        yield "times", "solver", "µs a member", "error", "compiling, s", "ratio"
        heated = {"heating": irmm.Heating(0.2, 0.05), "clock": "physical"}
        cases = {
            "even": (TIMES, {}),
            "log-spaced": (LOG_TIMES, {}),
            "even; heated, physical clock": (TIMES, heated),
        }
        for case, (times, drive) in cases.items():
            reference, found = self.reference(times, **drive), {}
            if HAS_HEYOKA:
                # At the error of the engine that it is compared with.
                heyoka = peers.Heyoka(bool(drive), 1e-10 if drive else 1e-13)
                call = partial(heyoka, self.gas, self.state, times, drive.get("heating"))
                found["heyoka"] = timed(call), []
            peer = list(found)
            if case == "even":
                plain = jax.jit(peers.plain_diffrax(times))
                found["vmap of Diffrax"] = timed(partial(plain, self.gas, self.state), 1), []
                found["`relax`"] = self.plain_call, [*peer, "vmap of Diffrax"]
                found["`relax` in `jit`"] = (
                    timed(partial(jax.jit(irmm.relax), self.gas, self.state, times)),
                    ["`relax`"],
                )
                found['`method="diffrax"`'] = (
                    timed(partial(self.relax, times, "diffrax"), 3),
                    ["vmap of Diffrax"],
                )
            else:
                found["`relax`"] = (
                    timed(partial(self.relax, times, **drive)),
                    peer + ["even times"] * (not drive),
                )
            seconds = {name: x.seconds for name, (x, _) in found.items()} | {
                "even times": self.plain_call.seconds
            }
            for name, (timing, others) in found.items():
                ratios = [_ratio(timing.seconds, seconds[other], other) for other in others]
                compiling = "" if name == "heyoka" else f"{timing.compiling:.1f}"
                yield (
                    case,
                    name,
                    self._each(timing),
                    f"{error(timing.result, reference):.0e}",
                    compiling,
                    "; ".join(ratios),
                )

    def derivatives(self) -> Rows:
        """Derivatives"""
        yield "what", "µs a member", "compiling, s", "ratio"
        gas, state = self.gas, self.state
        points = dict(
            alpha=gas.alpha, beta=gas.beta, kappa=gas.kappa, theta=state.theta, spin=state.spin
        )
        precision = "float64" if jax.enable_x64.value else "float32"
        table = dict(points=points, times=TIMES, precision=precision)
        values = timed(lambda: irmm.scan("relax", **table))
        both = timed(lambda: irmm.sensitivity("relax", **table))
        yield "`scan`: values", self._each(values), "", ""
        yield (
            "`sensitivity`: values and Jacobian",
            self._each(both),
            f"{both.compiling:.1f}",
            _ratio(both.seconds, values.seconds, "`scan`"),
        )

        def shifted(step: jax.Array) -> Any:
            moved = irmm.Gas(gas.alpha + step[0], gas.beta + step[1], gas.kappa + step[2])
            return (outputs(irmm.relax(moved, state, TIMES)),) * 2

        values = timed(partial(jax.jit(lambda step: shifted(step)[0]), jnp.zeros(3)))
        both = timed(partial(jax.jit(jax.jacfwd(shifted, has_aux=True)), jnp.zeros(3)), 2)
        yield (
            "`jit(jacfwd(...))`: values and Jacobian",
            self._each(both),
            f"{both.compiling:.1f}",
            _ratio(both.seconds, values.seconds, "`jit` of the values"),
        )

        def loss(solve: Any, gas: irmm.Gas, state: irmm.State) -> jax.Array:
            return sum((x**2).sum() for x in outputs(solve(gas, state)).values())

        few = min(self.size, 2048)  # its checkpoints would not fit at the full size
        plain = timed(
            partial(jax.jit(jax.grad(partial(loss, peers.plain_diffrax(TIMES)))), *ensemble(few)), 1
        )
        ours = timed(
            partial(jax.grad(partial(loss, partial(irmm.relax, times=TIMES))), gas, state), 3
        )
        gap = (
            abs(np.asarray(ours.result.beta[:few]) - plain.result.beta).max()
            / abs(plain.result.beta).max()
        )
        yield (
            f"`grad` through vmap of Diffrax ({few:,} members)",
            self._each(plain, few),
            f"{plain.compiling:.1f}",
            "",
        )
        yield (
            "`grad` through `relax`",
            self._each(ours),
            "",
            _ratio(self._each(ours), self._each(plain, few), "that")
            + f"; they differ by {gap:.0e}",
        )

    def analyses(self) -> Rows:
        """Cooling state, thresholds and particles"""
        yield "what", "µs each", "peer", "µs each", "ratio", "they differ by"

        def row(what: str, ours: float, peer: str, theirs: float, gap: float) -> tuple:
            return what, ours, peer, theirs, f"{theirs / ours:,.1f}×", f"{gap:.0e}"

        gas = ensemble(10**6)[0]
        ours, theirs = timed(lambda: irmm.hcs(gas)), timed(lambda: numpy_peers.hcs(gas), 1)
        gap = abs(ours.result.mu_min - theirs.result["mu_min"]).max()
        yield row(
            "`hcs`, 10⁶ points", ours.seconds, "NumPy `eigvals`, `solve`", theirs.seconds, gap
        )

        alpha, kappa = gas.alpha[: 10**5], gas.kappa[: 10**5]
        ours = timed(lambda: irmm.beta0(alpha, kappa))
        theirs = timed(lambda: numpy_peers.beta0(alpha[:500], kappa[:500]), 1)
        gap = abs(ours.result[:500] - theirs.result).max()
        yield row(
            "`beta0`, 10⁵ roots",
            self._each(ours, 10**5),
            "`brentq`, 500 roots",
            self._each(theirs, 500),
            gap,
        )

        one, collisions = irmm.Gas(0.8, 0.5), 5 * 10**6
        ours = timed(lambda: irmm.simulate(one, irmm.State(), [10]), 3)
        theirs = timed(lambda: numpy_peers.simulate(one, 10**6, 10), 2)
        gap = abs(ours.result.temp_trans[0] - theirs.result)
        yield row(
            "`simulate`, 5·10⁶ collisions",
            self._each(ours, collisions),
            "vectorised NumPy",
            self._each(theirs, collisions),
            gap,
        )

    def memory(self) -> Rows:
        """Memory and large jobs, each in a fresh process"""
        yield "what", "peak memory, GB", "notes"
        found = in_fresh_process("relax", 10**6)
        yield (
            "`relax`, 10⁶ members",
            found["peak"] / 1e9,
            f"the output is {found['output'] / 1e9:.2f} GB",
        )
        yield (
            f"`grad` through `relax`, {self.size:,} members",
            in_fresh_process("gradient", self.size)["peak"] / 1e9,
            "",
        )
        for power, times, count in ((6, "0,50", 2), (7, "0,50", 2), (6, "0:50:26", 26)):
            found = in_fresh_process("scan", 10**power, times)
            each, writing = 1e6 * found["seconds"] / 10**power, found["writing"]
            share = writing / (found["seconds"] - writing)
            note = f"{each:.2f} µs a member; writing takes {share:.2f} of the time of computing"
            yield f"scan to Zarr, {10**power:,} members, {count} times", found["peak"] / 1e9, note
        yield "plain writes of as many bytes", "", f"{_disk_speed(1664 * 10**6) / 1e9:.2f} GB/s"
        for particles in (10**6, 10**7):
            yield (
                f"`simulate`, {particles:,} particles",
                in_fresh_process("simulate", particles)["peak"] / 1e9,
                "",
            )
        found = in_fresh_process("tail")
        statuses = ", ".join(f"{n} {name.lower()}" for name, n in found["statuses"].items())
        yield (
            "tail exponent, 64×64 map",
            found["peak"] / 1e9,
            f"{found['seconds']:.0f} s with compiling; {statuses}",
        )

    def waiting(self) -> Rows:
        """Waiting for the command"""
        yield "command", "seconds"
        yield "`irmm --help`", min(wait_for("--help") for _ in range(3))
        with tempfile.TemporaryDirectory() as cache:
            line = "relax --alpha 0.8 --beta 0.5 --times 0:50:26"
            yield "one member, the first time", wait_for(line, IRMM_CACHE_DIR=cache)
            yield (
                "one member, after that",
                float(np.median([wait_for(line, IRMM_CACHE_DIR=cache) for _ in range(3)])),
            )

    def arithmetic(self) -> Rows:
        """Distance from the arithmetic limit"""
        yield "what", "value"
        matrix = jnp.ones((3072, 3072))
        peak = 2 * 3072**3 / timed(lambda: jnp.matmul(matrix, matrix, precision="highest")).seconds
        if jax.default_backend() == "cpu":
            host = np.asarray(matrix)
            peak = max(peak, 2 * 3072**3 / timed(lambda: host @ host).seconds)
        flops = 2 * _multiply_adds(
            squarings=3, steps=len(TIMES) - 1, terms=TERMS[matrix.dtype.name][0]
        )
        rate = flops * self.size / self.plain_call.seconds
        filling = timed(lambda: np.ones((8, self.size, len(TIMES)), matrix.dtype))
        yield "a large matrix product, GFLOP/s", peak / 1e9
        yield "operations for the exponential of one member", f"{flops:,}"
        yield "`relax`, GFLOP/s", f"{rate / 1e9:.3g}, or {rate / peak:.0%} of that product"
        yield (
            "one thread filling a new array of the output's size, µs a member",
            self._each(filling),
        )


def _disk_speed(size: int) -> float:
    """Bytes a second into new files, as a store's chunks are written."""
    piece = np.ones(2**23, np.uint8)
    with tempfile.TemporaryDirectory(dir=".") as folder:
        start = time.perf_counter()
        for k in range(size // piece.size):
            Path(folder, str(k)).write_bytes(piece.data)
        return size / (time.perf_counter() - start)


def _multiply_adds(squarings: int, steps: int, terms: int) -> int:
    """Those of the sparse products alone; coefficients and outputs are not counted."""
    system, count = lift(heated=False), 0
    for panel in system.panels:
        term, square = (
            sum(map(len, panel.product_with(x)))
            for x in (system.in_generator, system.in_exponential)
        )
        count += len(panel.rows) * (terms * term + squarings * square + steps * len(panel.columns))
    return count


def _ratio(seconds: float, other: float, name: str) -> str:
    if seconds < other:
        return f"{other / seconds:,.1f}× as fast as {name}"
    return f"{seconds / other:.2f}× the time of {name}"
