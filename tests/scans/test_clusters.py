import contextlib
import os
import re
import signal
import socket
import subprocess
import sys
import threading
from pathlib import Path

import dask
import jax
import pytest
import xarray
from distributed import Client, LocalCluster

import irmm_jax as irmm
from irmm_jax.scans import executors, job

PAGE = Path(__file__).parents[2] / "docs/devices.md"
LOOPBACK = dict(host="127.0.0.1", dashboard_address=None, processes=False, protocol="tcp")
LOOPBACK["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
STAND_INS = """
hostname() { echo 127.0.0.1; }
srun() { shift 4; "$@"; }
dask() { command dask "$@" --dashboard-address 127.0.0.1:0; }
"""


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.mark.slow
def test_the_recipes_of_the_manual():
    slurm, gpus = re.findall(r"```sh\n(# S.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL)
    Path("scan.toml").write_text('alpha = "0:1:9"\nbeta = 0.5\ntimes = [1, 2]\nchunk = 3')
    three = "python -c \"import distributed as d; d.Client('$SCHEDULER').wait_for_workers(3, 90)\""
    script = f"set -e{STAND_INS}{slurm}{gpus}{three}".replace("8786", str(free_port()))
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "SLURM_CPUS_ON_NODE": "2"}
    with Path("log").open("w") as log:
        line = ["bash", "-c", script]
        shell = subprocess.Popen(line, env=environment, stderr=log, start_new_session=True)
        try:
            assert shell.wait(200) == 0, Path("log").read_text()
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)
    expected = irmm.scan("relax", alpha="0:1:9", beta=0.5, times=[1, 2])
    xarray.testing.assert_equal(irmm.load("scan.zarr"), expected)


def test_the_client_given_is_used_and_its_workers_are_awaited_and_checked(monkeypatch):
    said = []
    with (
        LocalCluster(n_workers=0, **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):

        def hear(message):
            said.append(message)
            threading.Thread(target=cluster.scale, args=[1]).start()

        monkeypatch.setattr(executors._log, "warning", hear)
        result = irmm.scan("beta0", alpha=[0.4, 0.6], chunk=1, client=client)
        assert result.beta0.values == pytest.approx([-0.48608894182, -0.60292241323])
        assert len(said) == 1 and "Waiting for a worker" in said[0]

        monkeypatch.setattr(irmm, "__version__", "0.1.0")  # which the worker, a thread, reads
        with pytest.raises(ValueError, match=r"has irmm-jax 0\.1\.0; install version"):
            irmm.scan("beta0", alpha=0.4, client=client, output="out.zarr")
        assert not Path("out.zarr").exists()


def test_a_reduced_scan_of_an_own_function_runs_on_workers():
    def parabola(x, y):
        return {"height": y - (x - y) ** 2}

    grid = dict(x="0:1:11", y="0:1:6", reduce={"x": "argmax"}, chunk=11)
    with (
        LocalCluster(n_workers=1, **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        result = irmm.scan(parabola, **grid, client=client, output="out.zarr")
    assert result.height.values.tolist() == result.y.values.tolist()


def test_an_output_is_refused_where_every_host_would_write_it(monkeypatch):
    monkeypatch.setattr(jax, "process_count", lambda: 2)
    with pytest.raises(ValueError, match="every host would write"):
        irmm.scan("beta0", alpha=0.4, output="out.zarr")


@pytest.mark.parametrize(
    ("loss", "cause"),
    [("workers", "workers died"), pytest.param("scheduler", "was lost", marks=pytest.mark.slow)],
)
def test_losses_get_one_line(loss, cause, command, monkeypatch):
    began, release = threading.Event(), threading.Event()
    monkeypatch.setattr(job.Job, "__call__", lambda *_: began.set() or release.wait(60))
    with dask.config.set({"distributed.scheduler.allowed-failures": 0}):
        cluster = LocalCluster(n_workers=1, silence_logs=50, **LOOPBACK)
    scheduler = cluster.scheduler

    def mishap():
        began.wait()
        if loss == "scheduler":
            cluster.sync(scheduler.close)
        else:
            (worker,) = scheduler.workers
            cluster.sync(scheduler.remove_worker, worker, stimulus_id="lost", expected=False)

    threading.Thread(target=mishap, daemon=True).start()
    try:
        status, _, said = command(
            f"beta0 --alpha 0.5 -o s.zarr --quiet --scheduler {scheduler.address}"
        )
    finally:
        release.set()
        with dask.config.set({"distributed.comm.timeouts.connect": "1s"}):  # to a dead scheduler
            cluster.close()
    assert status == 1 and "Traceback" not in said
    assert re.search(f"^irmm: .*{cause}.* the same command resumes", said, re.MULTILINE)
