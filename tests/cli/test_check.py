import pytest

from irmm_jax.cli.check import report, trials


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
    assert status == 1 and "3 wrong" in text and "ZeroDivisionError" in text


def test_a_process_without_a_cpu_backend_checks_its_card_alone(monkeypatch):
    def local_devices(backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return ["card"]

    monkeypatch.setattr(report.jax, "local_devices", local_devices)
    monkeypatch.setattr(report.jax, "default_backend", lambda: "gpu")
    assert report._devices(None) == [(0, "card")]
