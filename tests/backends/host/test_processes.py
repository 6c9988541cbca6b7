"""Containers, forks, logs, and threads that outlive the main one."""

import multiprocessing
import subprocess
import sys
import time
from pathlib import Path

import pytest

import irmm_jax as irmm
from irmm_jax.backends.host import cache, progress


def homeless(_):
    raise RuntimeError("Could not determine home directory.")


@pytest.mark.parametrize("folder", [homeless, lambda name: f"~/.cache/{name}"])
def test_without_a_home_folder_nothing_is_cached(folder, monkeypatch):
    monkeypatch.delenv("IRMM_CACHE_DIR")
    monkeypatch.setattr(cache, "enabled", True)
    monkeypatch.setattr(cache.platformdirs, "user_cache_dir", folder)
    cache.write("key", b"code")
    assert cache.read("key") is None and not list(Path().iterdir())


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot fork")
def test_a_forked_worker_is_told_to_spawn():
    def work():
        with pytest.raises(RuntimeError, match="get_context\\('spawn'\\)"):
            irmm.beta0(0.5)

    irmm.beta0(0.5)
    (worker := multiprocessing.get_context("fork").Process(target=work, daemon=True)).start()
    worker.join(60)
    assert worker.exitcode == 0


@pytest.mark.slow
def test_a_thread_may_outlive_the_main_one():
    code = """
import threading, numpy as np, irmm_jax as irmm
def work():
    threading.main_thread().join()
    print(irmm.hcs(irmm.Gas(np.linspace(0, 0.5, 10**6), -1)).zeta[-1])
irmm.hcs(irmm.Gas(0.5, -1))
threading.Thread(target=work).start()
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout == "0.125\n", done.stderr


def test_a_log_gets_whole_lines(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_DELAY", 0.01)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    with progress.shown(True, 2000) as count, progress.stage("writing"):
        count(1500)
        while "1,500" not in (said := capsys.readouterr().err):
            time.sleep(0.01)
    assert "1,500/2,000 members, writing [0:00:" in said
    assert "\r" not in said + capsys.readouterr().err
