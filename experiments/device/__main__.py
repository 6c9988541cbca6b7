"""Check and time the package on JAX's default device, and write a report in Markdown."""

import argparse
import json
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path

# This process does not import JAX. Each step has one of its own, so that a failed launch or a lack
# of time costs only that step. The numbers are their shares of the time.
_STEPS = {"trials": 2, "relax": 1, "heated": 1, "Jacobian": 2, "diffeqsolve": 1, "scan": 1}
_BORROWING = 1.5  # a step may take so many times its share of what is left
_COLUMNS = (
    *("members", "ns a member", "first call, s", "error"),
    *("over a copy", "Diffrax, ns", "its error", "speed-up"),
)
_LEGEND = """\
Inputs lie on the device, and each time is the best of three warm calls. The copy reads and writes
an array of the output's size; for the scan that stores everything, it brings one to the host.
Diffrax is `jit(vmap(diffeqsolve))` with Tsit5, on fewer members. An error is the largest
|x − ref|/(|ref| + 10⁻³), with 1 for 10⁻³ in float32, against the CPU in float64. The goals on a GPU
are twice the time of the copy for `relax`, and a speed-up of 50 when heated."""


def main() -> int:
    parser = argparse.ArgumentParser("python -m experiments.device", description=__doc__)
    parser.add_argument("--members", type=int, help="by default, enough to fill the device")
    parser.add_argument("--peers", type=int, help="members for Diffrax; 0 for none")
    parser.add_argument("--only", nargs="+", choices=_STEPS, default=list(_STEPS))
    parser.add_argument("--seconds", type=float, default=470, help="for everything")
    parser.add_argument("-o", "--output", type=Path, default=Path("results/device.md"))
    options = parser.parse_args()
    options.output.parent.mkdir(parents=True, exist_ok=True)

    deadline, findings = time.monotonic() + options.seconds, []
    for n, step in enumerate(options.only):
        share = _BORROWING * _STEPS[step] / sum(_STEPS[x] for x in options.only[n:])
        seconds = min(share, 1) * (deadline - time.monotonic())
        for finding in _run([step, options.members, options.peers], seconds):
            if finding not in findings:
                print(*(f"{name}: {x}" for name, x in finding.items()), sep="; ", flush=True)
                findings.append(finding)
                options.output.write_text(_report(findings), encoding="utf-8")
    print(f"The report is in {options.output}.")
    return int(any("failure" in x or x.get("verdict", "ok") != "ok" for x in findings))


def _run(job: list, seconds: float) -> Iterator[dict]:
    """Run one step, and yield its findings as they come."""
    line = [sys.executable, "-m", f"{__package__}.steps", json.dumps(job)]
    start = time.monotonic()
    with (
        tempfile.TemporaryFile("w+") as errors,
        subprocess.Popen(line, stdout=subprocess.PIPE, stderr=errors, text=True) as child,
    ):
        watchdog = threading.Timer(seconds, child.kill)
        watchdog.daemon = True
        watchdog.start()
        yield from (json.loads(text) for text in child.stdout or () if text.startswith('{"'))
        child.wait()
        watchdog.cancel()
        if child.returncode and time.monotonic() - start >= seconds:
            yield {"failure": f"{job[0]} was stopped after {seconds:.0f} s"}
        elif child.returncode:
            errors.seek(0)
            last = " ".join(errors.read().split())[-400:]
            yield {"failure": f"{job[0]} ended with status {child.returncode}: {last}"}


def _report(findings: list[dict]) -> str:
    rows: dict[str, dict] = {}
    for finding in findings:
        if "case" in finding:
            rows.setdefault(finding["case"], {}).update(finding)
    sections = {
        "Device": "\n".join(x["device"] for x in findings if "device" in x),
        "Trials": _table(("trial", "verdict", "note"), [x for x in findings if "trial" in x]),
        "Speed": f"{_table(('case', *_COLUMNS), list(rows.values()))}\n\n{_LEGEND}",
        "Failures": "\n".join(f"- {x['failure']}" for x in findings if "failure" in x) or "None.",
    }
    return "# irmm-jax on a device\n" + "".join(f"\n## {k}\n\n{x}\n" for k, x in sections.items())


def _table(columns: tuple[str, ...], rows: list[dict]) -> str:
    lines = [columns, ["---"] * len(columns), *([x.get(k, "") for k in columns] for x in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


sys.exit(main())
