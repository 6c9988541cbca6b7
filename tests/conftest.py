import os
import tempfile
from pathlib import Path

import jax
import pytest

# Workers, subprocesses and notebooks of one test run share their compiled programs.
if "IRMM_TEST_CACHE" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="irmm-tests-")
    os.environ["IRMM_TEST_CACHE"] = _cache.name
os.environ["JAX_COMPILATION_CACHE_DIR"] = os.environ["IRMM_TEST_CACHE"]
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
jax.config.update("jax_compilation_cache_dir", os.environ["IRMM_TEST_CACHE"])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
jax.config.update("jax_enable_x64", True)


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def command(capsys):
    """Runs `irmm` in this process, and gives its exit status, output and messages."""
    from irmm_jax.cli.main import main

    def run(line):
        capsys.readouterr()
        status = main(line.split() if isinstance(line, str) else line)
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def files():
    """Lists everything in the test's folder, with the contents of files."""
    return lambda: {str(x): x.is_file() and x.read_bytes() for x in Path().rglob("*")}
