import sys
from types import SimpleNamespace

import pytest

from irmm_jax.cli.check import report, trials

CARD = SimpleNamespace(local_hardware_id=1)


@pytest.mark.slow
def test_this_installation_is_right(command):
    status, text, _ = command("check --members 4096")
    assert status == 0 and text.count(" ok ") == len(trials.CASES | trials.ARRAY_CASES) + 1, text
    assert "µs a member for 4,096 on llvm" in text


def test_a_wrong_value_or_a_crash_is_reported(command, monkeypatch):
    cases = {name: trials.CASES[name] for name in ("relax", "beta0")}
    cases["off"] = cases["beta0"][0], -0.4861, 1e-9
    cases["missing"] = lambda _: float("nan"), 1, 1e-9
    cases["broken"] = lambda _: 1 / 0, 1, 1e-9
    monkeypatch.setattr(trials, "CASES", cases)
    monkeypatch.setattr(trials, "ARRAY_CASES", {})
    status, text, _ = command("check --members 16")
    assert status == 1 and "3 failed" in text and "ZeroDivisionError" in text


def test_a_process_without_a_cpu_backend_checks_its_card_alone(monkeypatch):
    def local_devices(backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return ["card"]

    monkeypatch.setattr(report.jax, "local_devices", local_devices)
    monkeypatch.setattr(report.jax, "default_backend", lambda: "gpu")
    assert report._devices(None) == ["card"]


@pytest.mark.parametrize(
    ("code", "passed"),
    [
        ("""print('["relax", true, ""]')""", True),
        ("""print('["relax", false, ""]')""", False),
        ("""import os; print('["relax", true, ""]', flush=True); os._exit(134)""", False),
        ("", False),
    ],
)
def test_the_check_of_a_kernel_records_its_outcome(code, passed, monkeypatch):
    faults = []
    monkeypatch.setattr(
        report.trial, "store_outcome", lambda *arguments: faults.append(arguments[-1])
    )
    monkeypatch.setattr(trials, "_TRY_THE_KERNEL", [sys.executable, "-c", code])
    assert report.check_kernel(CARD, "ptx", 16, progress=False) == (not passed)
    assert [not fault for fault in faults] == [passed]


def test_a_shortage_of_memory_is_reported_but_not_recorded(monkeypatch, capsys):
    code = """print('["relax", false, "out of memory: RESOURCE_EXHAUSTED"]')"""
    monkeypatch.setattr(report.trial, "store_outcome", lambda *_: pytest.fail("it was stored"))
    monkeypatch.setattr(trials, "_TRY_THE_KERNEL", [sys.executable, "-c", code])
    assert report.check_kernel(CARD, "ptx", 16, progress=False) == 1
    assert "SHORT" in capsys.readouterr().out


def test_outcomes_arrive_as_they_come_from_the_right_card(monkeypatch):
    code = """import os, time
print(f'["{os.environ["CUDA_VISIBLE_DEVICES"]}", true, ""]', flush=True)
time.sleep(600)"""
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3,5,6")
    monkeypatch.setattr(trials, "_TRY_THE_KERNEL", [sys.executable, "-c", code])
    outcomes = trials.in_another_process(CARD, 16)
    assert next(outcomes).name == "5"
    outcomes.close()
    assert "had not ended" in list(trials.in_another_process(CARD, 16, 0.2))[-1].note


def test_a_back_end_that_serves_no_device_is_refused(command):
    status, _, message = command("check --backend ptx")
    assert status == 2 and "serves none of the devices" in message
