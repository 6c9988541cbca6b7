"""Processes on the stand-in: the tests of `on_the_card.py`, first uses, and cards with limits."""

import sys

import pytest

if sys.platform != "linux":
    pytest.skip("the stand-in for a GPU needs Linux", allow_module_level=True)

from tests.gpu import instructions, stand_in

pytestmark = [
    pytest.mark.gpu,
    pytest.mark.skipif(bool(stand_in.obstacle()), reason=stand_in.obstacle() or ""),
]

# Smooth grains cool at the rate (1 - α²)/6. The first use of the card is inside `jit`.
FIRST_USE = """
import jax, numpy as np, irmm_jax as irmm
jax.config.update("jax_enable_x64", True)
for size in (50, 60):
    alpha = np.linspace(0, 1, size)
    state = jax.jit(lambda x: irmm.hcs(irmm.Gas(x, -1)))(alpha)
    np.testing.assert_allclose(state.zeta, (1 - alpha**2) / 6, atol=1e-15)
print(state.backend)
"""

NEARLY_FULL = dict(STAND_IN_GIGABYTES=1, XLA_PYTHON_CLIENT_MEM_FRACTION=0.95)


def succeeds(*arguments, **options):
    done = stand_in.run(arguments, capture_output=True, timeout=3000, **options)
    assert done.returncode == 0, done.stdout[-4000:] + done.stderr[-4000:]
    return done


@pytest.fixture
def first_use(tmp_path):
    """Gives the back end that "auto" took, its messages, and how many kernels of ours it ran."""

    def run(code=FIRST_USE, **options):
        (log := tmp_path / "launches").write_text("")
        done = succeeds("-c", code, **dict(IRMM_CACHE_DIR=tmp_path, STAND_IN_LOG=log) | options)
        messages = [line for line in done.stderr.splitlines() if line.startswith("XLA computes")]
        return done.stdout.strip(), messages, log.read_text().split().count("entry")

    return run


@pytest.mark.parametrize(
    "marks", ["not thorough", pytest.param("thorough", marks=pytest.mark.thorough)]
)
def test_on_the_card(marks):
    options = "-x", "-p", "no:cacheprovider", "-m", marks
    # Without a pool, the stand-in knows the bounds of each array.
    path = stand_in.HERE / "on_the_card.py"
    succeeds("-m", "pytest", *options, path, XLA_PYTHON_CLIENT_ALLOCATOR="platform")


def test_the_first_use_makes_one_trial_and_remembers_it(first_use):
    assert first_use() == ("ptx", [], 4)
    assert first_use() == ("ptx", [], 2)


def test_a_cache_that_cannot_be_written_costs_one_trial_in_each_process(first_use):
    assert first_use(IRMM_CACHE_DIR="/dev/null/cache") == ("ptx", [], 4)


def test_a_card_that_admits_no_second_process_is_tried_in_the_first(first_use):
    assert first_use(f"import sys; sys.executable = '/bin/false'{FIRST_USE}") == ("ptx", [], 4)


@pytest.mark.parametrize(
    ("fault", "cause"), [("idle", "differ"), ("crash", "crashed"), ("load", "error 218")]
)
def test_a_failed_trial_gives_xla_and_one_message(fault, cause, first_use):
    backend, (message,), launches = first_use(STAND_IN_FAULT=fault)
    assert (backend, launches) == ("xla", 0) and cause in message and "irmm check" in message


def test_a_shortage_of_memory_in_the_trial_is_not_remembered(first_use):
    backend, (message,), _ = first_use(STAND_IN_FAULT="memory")
    assert backend == "xla" and "out of memory" in message
    assert first_use() == ("ptx", [], 4)


@pytest.mark.skipif(stand_in.CUDA > 12, reason="CUDA 13 no longer serves that card")
def test_the_kernel_assembles_for_a_p100(first_use):
    assert first_use(STAND_IN_MAJOR=6, STAND_IN_PTXAS=stand_in.ASSEMBLER) == ("ptx", [], 4)


def test_stack_frames_that_do_not_fit_are_left_to_xla_or_refused(first_use):
    code = """
import jax, numpy as np, pytest, irmm_jax as irmm
jax.config.update("jax_enable_x64", True)
call = lambda backend: lambda x: irmm.relax(irmm.Gas(x, 0.5), irmm.State(), [1], backend=backend)
with pytest.raises(ValueError, match="stack frames need 0.[0-9]+ GB"):
    call("ptx")(0.5)
print(jax.eval_shape(call("auto"), 0.5).backend, jax.jit(irmm.hcs)(irmm.Gas(1, 1)).backend)
"""
    chosen, (message,), _ = first_use(code, STAND_IN_PTXAS=stand_in.ASSEMBLER, **NEARLY_FULL)
    assert chosen == "xla ptx" and "XLA_PYTHON_CLIENT_MEM_FRACTION" in message


def test_the_check_reports_on_the_kernel_and_replaces_a_failed_trial(first_use, tmp_path):
    assert first_use(STAND_IN_FAULT="idle")[0] == first_use()[0] == "xla"
    # As after its pass through XLA, the command holds its pool while a second process tries.
    code = "import jax; jax.device_put(0); from irmm_jax.cli.main import program; program()"
    line = "-c", code, "check", "--backend", "ptx", "--members", 300
    report = succeeds(*line, IRMM_CACHE_DIR=tmp_path).stdout
    assert report.count(" ok ") == 15 and '"auto" takes it' in report
    assert first_use() == ("ptx", [], 2)


@pytest.mark.parametrize(
    ("case", "most"),
    [("float32", 30_000), pytest.param("Jacobian", 70_000, marks=pytest.mark.thorough)],
)
def test_the_instructions_and_the_frame_stay_within_their_budgets(case, most):
    counts = instructions.count(case, members=2048)
    assert 5000 < counts.by_threads < counts.by_warps <= most
    assert case == "Jacobian" or 0 < counts.frames[0] <= 2048


@pytest.mark.parametrize(
    "options",
    [
        "--peers 0 --only relax diffeqsolve scan",
        pytest.param("--peers 0 --only trials Jacobian", marks=pytest.mark.thorough),
        pytest.param("--peers 2 --only relax heated", marks=pytest.mark.thorough),
    ],
)
def test_the_report_on_a_device(options, tmp_path):
    path = tmp_path / "report.md"
    succeeds("-m", "experiments.device", "--members", 64, "-o", path, *options.split())
    rows = [x.split(" | ") for x in path.read_text().splitlines() if ", float" in x and "×" in x]
    assert len(rows) >= 2 and all(float(x[4]) < (1e-6 if "64" in x[0] else 1e-3) for x in rows)


def test_a_crash_does_not_stop_the_rest_of_that_report(tmp_path):
    path = tmp_path / "report.md"
    line = (
        "-m",
        "experiments.device",
        "--members",
        64,
        "-o",
        path,
        "--only",
        "diffeqsolve",
        "heated",
    )
    assert stand_in.run(line, capture_output=True, STAND_IN_FAULT="crash").returncode == 1
    assert "diffeqsolve ended with" in path.read_text() and "heated ended with" in path.read_text()


def test_only_the_reduced_result_leaves_the_card():
    code = """
import numpy as np, irmm_jax as irmm
grid = dict(alpha="0.1:1:10", beta="-0.9:1:10", theta="0.1:10:50:log", times="0:50:26")
grid |= dict(outputs="a20", reduce={"time": "max", "theta": "mean"})
found = irmm.scan("relax", **grid, backend="ptx")
expected = irmm.scan("relax", **grid, device="cpu")
np.testing.assert_allclose(found.a20, expected.a20, 1e-9)
"""
    copied = sum(size for size, _ in instructions.recorded(code)["to_host"])
    assert 100 * 8 < copied <= 100 * 20  # of the 1,045,000 bytes of the whole scan
