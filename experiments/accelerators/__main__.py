"""Compile for accelerators, and print estimates from the programs. Exits 1 past a budget."""

import argparse
import json
import os
import shutil
import subprocess
import sys
from importlib.metadata import distributions

# This process does not import JAX, which would load the compilers outside the namespace.
_NAMES = (
    *("relax", "heated", "sheared", "hcs", "beta0", "steady_state", "steady_shear", "transport"),
    *("stability", "hard_spheres", "friction", "settling_time", "overshoot", "crossing_time"),
)
_ON_ARRAYS = ("growth_rate", "thresholds", "tail_exponent", "simulate")  # which only XLA runs
_CUDA = {"jax-cuda12-plugin", "nvidia-cuda-nvcc-cu12"}
_WHEELS = {"ptx": _CUDA, "gpu": _CUDA, "tpu": {"libtpu"}}
# Without these, libtpu would ask for a cloud's metadata, and JAX for a driver.
_OFFLINE = dict(JAX_PLATFORMS="cpu", TPU_SKIP_MDS_QUERY="1", JAX_SKIP_CUDA_CONSTRAINTS_CHECK="1")
_OFFLINE |= {"IRMM_NO_CACHE": "1"}  # so that the times are those of a first call
_BUDGETS = {"ptx": (6, 4), "gpu": (40, 12)}  # for `relax`: launches, and bytes over the output's
_JACOBIAN_BUDGET, _MOST_TPU_WAIT = 8, 3
_COLUMNS = (
    *("program", "for", "launches + copies", "bytes over the output's", "launches apart"),
    *("temporary MB", "compiling, s", "registers", "spilled bytes"),
)


def main() -> int:
    parser = argparse.ArgumentParser("python -m experiments.accelerators", description=__doc__)
    parser.add_argument(
        "--only", nargs="+", choices=_NAMES + _ON_ARRAYS, default=_NAMES + _ON_ARRAYS
    )
    parser.add_argument("--targets", nargs="+", choices=_WHEELS, default=list(_WHEELS))
    parser.add_argument("--no-jacobians", action="store_true")
    options = parser.parse_args()
    if not (namespace := _namespace()):
        print("Skipped: `unshare` cannot make a network namespace here.")
        return 0
    installed, targets = {x.name.replace("_", "-") for x in distributions()}, []
    for target in options.targets:
        if missing := _WHEELS[target] - installed:
            print(f"Skipped the {target.upper()}: no wheel of {', '.join(sorted(missing))}.")
        else:
            targets.append(target)

    _print_row(*_COLUMNS)
    _print_row(*["---"] * len(_COLUMNS))
    found = {
        (target, name, jacobian): _compile(namespace, target, name, jacobian)
        for jacobian in (False, True)[: 2 - options.no_jacobians]
        for name in options.only
        for target in targets
        if not (jacobian and name == "simulate")  # which is not smooth
        and not (target == "ptx" and name in _ON_ARRAYS)
    }
    faults = _faults(found)
    print("".join(f"\nFailed: {fault}" for fault in faults))
    return int(bool(faults))


def _namespace() -> list[str] | None:
    """The words that run a command without a network."""
    for words in (["unshare", "-n"], ["unshare", "-rn"]) if shutil.which("unshare") else ():
        if subprocess.run([*words, "true"], capture_output=True, check=False).returncode == 0:
            return words
    return None


def _compile(namespace: list[str], target: str, name: str, jacobian: bool) -> dict | None:
    job = json.dumps([target, name, jacobian])
    line = [*namespace, sys.executable, "-m", f"{__package__}.compiling", job]
    done = subprocess.run(line, env=os.environ | _OFFLINE, capture_output=True, check=False)
    if done.returncode:
        print(done.stderr.decode(errors="replace")[-2000:], file=sys.stderr)
        return None
    x = json.loads(done.stdout.splitlines()[-1])
    _print_row(
        f"`{name}`" + ", Jacobian" * jacobian,
        {"ptx": "A100, `ptx`", "gpu": "A100, `xla`", "tpu": "v5e"}[target],
        f"{x['launches'] - x['copies']:,} + {x['copies']}",
        f"{x['bytes'] / x['output']:,.1f}",
        " + ".join(f"{n:,}" for n in x["apart"]),
        f"{x['temporary'] / 1e6:,.0f}",
        f"{x['seconds']:.1f}",
        *(f"{x[name]:,}" if name in x else "" for name in ("registers", "spilled")),
    )
    return x


def _faults(found: dict[tuple, dict | None]) -> list[str]:
    faults = [f"{key} does not compile" for key, x in found.items() if x is None]
    for target, (launches, traffic) in _BUDGETS.items():
        if not (x := found.get((target, "relax", False))):
            continue
        if x["launches"] - x["copies"] > launches or (target == "ptx" and x["apart"]):
            faults.append(f"relax for {target} takes more than {launches} launches")
        if x["bytes"] > traffic * x["output"]:
            faults.append(f"relax for {target} moves more than {traffic} times its output")
    if (x := found.get(("ptx", "relax", True))) and x["launches"] - x["copies"] > _JACOBIAN_BUDGET:
        faults.append(f"relax's Jacobian for ptx takes more than {_JACOBIAN_BUDGET} launches")
    gpu, tpu = (found.get((target, "relax", False)) for target in ("gpu", "tpu"))
    if gpu and tpu and tpu["seconds"] > _MOST_TPU_WAIT * gpu["seconds"]:
        faults.append(f"relax compiles for the TPU in over {_MOST_TPU_WAIT} times the GPU's time")
    return faults


def _print_row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


sys.exit(main())
