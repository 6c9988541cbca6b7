import pytest

from irmm_jax.cli.check import report


@pytest.mark.slow
def test_this_installation_is_right(command):
    status, text, _ = command("check --members 4096")
    assert status == 0 and text.count(" ok ") == len(report.CASES) + 1, text
    assert "µs a member for 4,096 on llvm" in text


def test_a_wrong_value_or_a_crash_is_reported(command, monkeypatch):
    cases = {name: report.CASES[name] for name in ("relax", "beta0")}
    cases["off"] = cases["beta0"][0], -0.4861, 1e-9
    cases["missing"] = lambda: float("nan"), 1, 1e-9
    cases["broken"] = lambda: 1 / 0, 1, 1e-9
    monkeypatch.setattr(report, "CASES", cases)
    status, text, _ = command("check --members 16")
    assert status == 1 and "3 wrong" in text and "ZeroDivisionError" in text
