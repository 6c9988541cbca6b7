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
    *("relax", "diffrax", "hcs", "beta0", "steady_state", "settling_time", "overshoot"),
    *("crossing_time", "growth_rate", "thresholds", "tail_exponent", "simulate", "hard_spheres"),
    *("sheared", "steady_shear", "transport"),
)
_WHEELS = {"gpu": {"jax-cuda12-plugin", "nvidia-cuda-nvcc-cu12"}, "tpu": {"libtpu"}}
# Without these, libtpu would ask for a cloud's metadata, and JAX for a driver.
_OFFLINE = dict(JAX_PLATFORMS="cpu", TPU_SKIP_MDS_QUERY="1", JAX_SKIP_CUDA_CONSTRAINTS_CHECK="1")
_MOST_LAUNCHES, _MOST_TRAFFIC, _MOST_TPU_WAIT = 40, 12, 3
_COLUMNS = (
    *("program", "for", "launches", "bytes over the output's", "launches apart"),
    *("temporary MB", "compiling, s"),
)


def main() -> int:
    parser = argparse.ArgumentParser("python -m experiments.accelerators", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=_NAMES, default=_NAMES)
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
        if not (jacobian and name in ("simulate", "hard_spheres"))  # which are not smooth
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
        {"gpu": "A100", "tpu": "v5e"}[target],
        f"{x['launches']:,}",
        f"{x['bytes'] / x['output']:,.1f}",
        " + ".join(f"{n:,}" for n in x["apart"]),
        f"{x['temporary'] / 1e6:,.0f}",
        f"{x['seconds']:.0f}",
    )
    return x


def _faults(found: dict[tuple, dict | None]) -> list[str]:
    faults = [f"{key} does not compile" for key, x in found.items() if x is None]
    gpu, tpu = (found.get((target, "relax", False)) for target in _WHEELS)
    if gpu and gpu["launches"] > _MOST_LAUNCHES:
        faults.append(f"relax takes more than {_MOST_LAUNCHES} launches")
    if gpu and gpu["bytes"] > _MOST_TRAFFIC * gpu["output"]:
        faults.append(f"relax moves more than {_MOST_TRAFFIC} times its output")
    if gpu and tpu and tpu["seconds"] > _MOST_TPU_WAIT * gpu["seconds"]:
        faults.append(f"relax compiles for the TPU in over {_MOST_TPU_WAIT} times the GPU's time")
    return faults


def _print_row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


sys.exit(main())
