"""Real processes, really killed."""

import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
import xarray
from distributed import Client, LocalCluster

import irmm_jax as irmm
from irmm_jax.cli.main import main

SCAN = "hcs --alpha 0:1:200 --beta -1:1:200 --chunk 200 -o"
CHUNKS = 200


def stored(store):
    return {x: x.stat().st_ino for x in Path(store).glob("status/c/*/*")}


def wait_for_chunks(store, count, running=lambda: True):
    deadline = time.monotonic() + 120
    while len(stored(store)) < count:
        assert running() and time.monotonic() < deadline
        time.sleep(0.002)


def start(line, setting="signal.signal(signal.SIGINT, signal.default_int_handler)"):
    code = f"import resource, signal; {setting}; import irmm_jax.__main__"
    # Under a limit on file sizes, Python would leave its own compiled modules cut short.
    arguments = [sys.executable, "-B", "-c", code, *line.split()]
    return subprocess.Popen(arguments, stderr=subprocess.PIPE, text=True)


def contents(store):
    return {x.relative_to(store): x.read_bytes() for x in Path(store).rglob("*") if x.is_file()}


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    store = tmp_path_factory.mktemp("unbroken") / "out.zarr"
    assert main([*SCAN.split(), str(store)]) == 0
    return store


@pytest.mark.slow
def test_a_scan_killed_again_and_again_ends_as_an_unbroken_one(unbroken, command):
    for count, how, status in ((3, signal.SIGKILL, -9), (40, signal.SIGINT, 130)):
        process = start(f"{SCAN} out.zarr")
        wait_for_chunks("out.zarr", count, lambda process=process: process.poll() is None)
        process.send_signal(how)
        assert "Traceback" not in process.communicate()[1]
        assert process.returncode == status

    partial = xarray.open_zarr("out.zarr", chunks=None).load()
    pending = partial.status == irmm.Status.PENDING
    assert pending[-1].all() and np.isnan(partial.zeta[-1]).all()
    assert np.isfinite(partial.zeta.values[~pending]).all()
    before = stored("out.zarr")
    assert 40 <= len(before) < CHUNKS
    assert command(f"{SCAN} out.zarr")[0] == 0
    assert stored("out.zarr").items() >= before.items()  # nothing was written again
    assert contents("out.zarr") == contents(unbroken)


@pytest.mark.slow
def test_a_write_that_fails_leaves_nothing_half_written(command):
    """A limit on the size of files fails writes just as a full disk does."""
    limit = "resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))"
    line = "hcs --alpha 0:1:100 --beta -1:1:100 --quiet -o"
    Path("old.csv").write_text("precious")
    for output in ("out.zarr", "old.csv --overwrite"):
        process = start(f"{line} {output} --no-cache", limit)
        message = process.communicate()[1]
        assert process.returncode == 1 and "too large" in message and message.count("\n") == 1
    assert Path("old.csv").read_text() == "precious"
    assert sorted(x.name for x in Path().iterdir()) == ["old.csv", "out.zarr"]
    assert (irmm.load("out.zarr").status == irmm.Status.PENDING).all()
    assert command(f"{line} out.zarr")[0] == command(f"{line} unbroken.zarr")[0] == 0
    assert contents("out.zarr") == contents("unbroken.zarr")


def test_a_chunk_cut_short_is_computed_again(unbroken, command):
    shutil.copytree(unbroken, "out.zarr")
    os.truncate("out.zarr/a20/c/7/0", 8)
    assert "39,800 of 40,000 members are there" in command(f"{SCAN} out.zarr")[2]
    assert contents("out.zarr") == contents(unbroken)


@pytest.mark.slow
def test_a_cluster_finishes_although_a_worker_is_killed(unbroken, command):
    options = dict(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        victim, done_by_then = min(client.run(os.getpid).values()), []

        def kill():
            wait_for_chunks("out.zarr", 20)
            os.kill(victim, signal.SIGKILL)
            done_by_then.append(len(stored("out.zarr")))

        killer = threading.Thread(target=kill)
        killer.start()
        status, _, messages = command(f"{SCAN} out.zarr --scheduler {cluster.scheduler_address}")
        killer.join()
        assert status == 0, messages
        assert done_by_then[0] < CHUNKS
        assert contents("out.zarr") == contents(unbroken)

        grid = dict(alpha="0:1:20", beta="-1:1:20", chunk=200)
        xarray.testing.assert_equal(
            irmm.scan("hcs", client=client, **grid), irmm.scan("hcs", **grid)
        )
