import gc
import os
import tempfile
from pathlib import Path

import jax
import pytest

# Workers, subprocesses and notebooks of one test run share their compiled programs.
if "IRMM_TEST_CACHE" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="irmm-tests-")
    os.environ["IRMM_TEST_CACHE"] = _cache.name
os.environ["IRMM_CACHE_DIR"] = os.environ["IRMM_TEST_CACHE"]
_IS_OPTIMISED = bool(os.environ.get("IRMM_TEST_OPTIMISED"))
_SETTINGS = {
    "jax_compilation_cache_dir": os.environ["IRMM_TEST_CACHE"],
    "jax_persistent_cache_min_compile_time_secs": 0.1,
    "jax_disable_most_optimizations": not _IS_OPTIMISED,  # most programs here run only once
}
for _name, _value in _SETTINGS.items():
    os.environ[_name.upper()] = str(_value)
    jax.config.update(_name, _value)
jax.config.update("jax_enable_x64", True)
# Each core has a worker already, so compiling a program in pieces only adds work.
_FLAGS = "--xla_cpu_parallel_codegen_split_count=1"
if jax.__version__.startswith("0.10."):  # whose older code generator takes half the time
    _FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", "" if _IS_OPTIMISED else _FLAGS)
gc.set_threshold(100_000)  # tracing makes millions of objects that live on


def pytest_sessionfinish():
    """Skips pytest's last collections, which take so long that xdist interrupts the worker."""
    gc.freeze()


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
