"""Progress, Ctrl-C and limits."""

import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

import irmm_jax as irmm
from irmm_jax.backends.host import progress


def test_a_long_stage_is_shown_and_a_short_one_is_not(capsys, monkeypatch):
    with progress.shown(True, members=1), progress.stage("compiling"):
        pass
    assert not capsys.readouterr().err
    monkeypatch.setattr(progress, "_DELAY", 0)
    with progress.shown(True), progress.stage("sampling", 8):
        deadline = time.monotonic() + 60
        while "sampling 0/8" not in capsys.readouterr().err:
            assert time.monotonic() < deadline, "the stage was never shown"
            time.sleep(0.01)


@pytest.mark.slow
def test_ctrl_c_stops_a_simulation_that_would_take_hours(files):
    line = "simulate --alpha 1 --beta 1 --times 1e6 -o out.csv"
    code = "import signal; signal.signal(2, signal.default_int_handler); import irmm_jax.__main__"
    with subprocess.Popen(
        [sys.executable, "-c", code, *line.split()], stderr=subprocess.PIPE, text=True
    ) as process:
        watchdog = threading.Timer(120, process.kill)  # or reading its messages could block forever
        watchdog.start()
        try:
            assert any("Working" in line for line in process.stderr)
            time.sleep(3)
            process.send_signal(signal.SIGINT)
            assert "interrupted" in process.communicate(timeout=60)[1]
        finally:
            watchdog.cancel()
            process.kill()
    assert process.returncode == 130 and not files()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit data.csv --starts 1000000000", "4096"),
        ("sobol --alpha 0:1 --beta 0 --times 1 --samples 134217728", "1048576"),
        ("sobol --alpha 0:1 --beta 0 --times 0:1:100000 --samples 1048576", "take fewer samples"),
        ("hcs --alpha 1 --beta 1 --kappa 0.67", "type 2/3"),
        ("simulate --alpha 1 --beta 1 --times 1 --particles 1e2", "particles = 100 must"),
        ("simulate --alpha 1 --beta 1 --times 1 --model hard_spheres --augmented", "stands in"),
    ],
)
def test_what_cannot_be_done_is_refused_in_one_line(command, line, message):
    status, _, messages = command(line)
    assert status == 2 and message in messages and messages.count("\n") == 1


def test_slow_members_leave_the_others_as_they_are():
    heat = np.where(np.arange(300) % 100, 0.2, [3e7, 1e15, 1e15] * 100)

    def relax(heat):
        heating = irmm.Heating(lambda t: heat * (1 + t / 1000))  # so that no gas comes to rest
        options = dict(heating=heating, clock="physical", max_steps=5000)
        return irmm.relax(irmm.Gas(0.8, 0.5), irmm.State(), [10], **options)

    many, few = relax(heat), relax(heat[:2])
    assert many.tau[0, 0] > 5000
    assert np.array_equal(many.a20[:2], few.a20)
    assert (
        np.flatnonzero(many.status).tolist() == [100, 200]
        and many.status[100] == irmm.Status.STEP_LIMIT
    )
