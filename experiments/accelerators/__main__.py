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
_WHEELS = {"ptx": _CUDA, "gpu": _CUDA, **{x: {"libtpu"} for x in ("v5e", "v6e", "tpu")}}
# Without these, libtpu would ask for a cloud's metadata, and JAX for a driver.
_OFFLINE = dict(JAX_PLATFORMS="cpu", TPU_SKIP_MDS_QUERY="1", JAX_SKIP_CUDA_CONSTRAINTS_CHECK="1")
_OFFLINE |= {"IRMM_NO_CACHE": "1"}  # so that the times are those of a first call
# Launches without copies, and bytes over the output's: for a target, a calculation and a Jacobian.
_BUDGETS = {
    ("ptx", "relax", False): (6, 0.5),
    ("ptx", "relax", True): (8, 3),
    ("gpu", "relax", False): (40, 12),
}
_BUDGETS |= {("v5e", x, False): (8, 3) for x in ("relax", "heated", "sheared")}
_BUDGETS |= {("v5e", "relax", True): (12, 4)}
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
    result = {
        (target, name, jacobian): _compile(namespace, target, name, jacobian)
        for jacobian in (False, True)[: 2 - options.no_jacobians]
        for name in options.only
        for target in targets
        if not (jacobian and name == "simulate")  # which is not smooth
        and (target == "gpu" or (target == "tpu") == (name in _ON_ARRAYS))
    }
    faults = _faults(result)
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
        {"ptx": "A100, `ptx`", "gpu": "A100, `xla`", "tpu": "v5e, `xla`"}.get(
            target, f"{target}, `pallas`"
        ),
        f"{x['launches'] - x['copies']:,} + {x['copies']}",
        f"{x['bytes'] / x['output']:,.1f}",
        " + ".join(f"{n:,}" for n in x["apart"]),
        f"{x['temporary'] / 1e6:,.0f}",
        f"{x['seconds']:.1f}",
        *(f"{x[name]:,}" if name in x else "" for name in ("registers", "spilled")),
    )
    return x


def _faults(counts: dict[tuple, dict | None]) -> list[str]:
    faults = [
        f"{key} does not compile, or its launch does not fit"
        for key, x in counts.items()
        if x is None
    ]
    for key, (launches, traffic) in _BUDGETS.items():
        if not (x := counts.get(key)):
            continue
        if x["launches"] - x["copies"] > launches or (key[0] != "gpu" and x["apart"]):
            faults.append(f"{key} takes more than {launches} launches")
        if x["bytes"] > traffic * x["output"]:
            faults.append(f"{key} moves more than {traffic} times its output")
    return faults


def _print_row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


sys.exit(main())
