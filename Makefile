# Every target first builds .venv, if it is missing or pyproject.toml has changed.
PYTHON ?= python3
SCRIPTS := $(if $(filter Windows_NT,$(OS)),Scripts,bin)
BIN := .venv/$(SCRIPTS)
PYTEST := $(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal
QUICK := 'not (slow or gpu or thorough)'
# The newest Python for which all dependencies have wheels.
NEWEST ?= $$(bash tests/newest_python.sh 3.14)
COMPILERS := .venv-accelerators/bin/python
# Or every process would compile all its imports again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-thorough test-optimised test-arm test-lowest test-newest test-gpu \
	test-gpu-newest lint docs notebooks benchmark accelerators accelerator-budgets studies

demo: .venv/installed
	mkdir -p results
	$(BIN)/irmm relax --alpha 0.1:1:100 --beta -0.9:1:100 --kappa 0.4 --theta 0.1:10:5:log \
		--spin 0,0.5 --times 0:50:26 -o results/scan.nc --overwrite
	$(BIN)/irmm plot results/scan.nc --select time=20,theta=1,spin=0 \
		--outputs temp_trans,theta,a20,a02,a11,a00 -o results/scan.png --overwrite

test: .venv/developing
	$(PYTEST) -m $(QUICK)

test-slow: .venv/developing
	$(PYTEST) -m 'slow and not thorough'

test-thorough: .venv/developing
	$(PYTEST) -m thorough

test-optimised: .venv/developing
	IRMM_TEST_OPTIMISED=1 $(PYTEST) -m $(QUICK) tests/backends/test_agreement.py \
		tests/backends/jax_interface/test_transformed.py

# The tests of the machine code, on an emulated ARM. Those that start another Python cannot run.
test-arm: .venv/developing
	bash tests/arm.sh -m $(QUICK) tests/backends/llvm/test_cpu.py \
		tests/backends/jax_interface/test_transformed.py

# JAX's CUDA plug-in on a stand-in for NVIDIA's driver. See tests/gpu/.
test-gpu: .venv/developing
	$(BIN)/pytest -m 'gpu and not thorough' tests/gpu

# And with the newest JAX, and CUDA 13. ONLY may select tests by name.
test-gpu-newest: .venv-newest/developing
	STAND_IN_CUDA=13 .venv-newest/bin/pytest -m 'gpu and not thorough' -k '$(ONLY)' tests/gpu

# The quick tests again, with the oldest versions that pyproject.toml allows.
test-lowest: .venv/developing
	$(PYTHON) -m venv --clear .venv-lowest
	$(BIN)/uv pip install --quiet --python .venv-lowest/bin/python --resolution lowest-direct --editable .
	$(BIN)/uv pip install --quiet --python .venv-lowest/bin/python --editable '.[dev]'
	$(subst $(BIN),.venv-lowest/bin,$(PYTEST)) -m $(QUICK)

# And with the newest Python, since JAX's new releases leave the older ones out.
test-newest: .venv-newest/developing
	$(subst $(BIN),.venv-newest/bin,$(PYTEST)) -m $(QUICK)

docs: .venv/documenting
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs --doctree-dir build/doctrees . build/site

notebooks: .venv/developing
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/python -m tests.notebooks

lint: .venv/developing
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: .venv/installed
	$(BIN)/pip install --quiet --only-binary heyoka --editable '.[benchmark]'
	$(BIN)/python -m experiments.benchmark

accelerators: .venv-accelerators/gpu .venv-accelerators/tpu
	$(COMPILERS) -m experiments.accelerators

accelerator-budgets: .venv-accelerators/gpu .venv-accelerators/tpu
	$(COMPILERS) -m experiments.accelerators --only relax --targets ptx
	$(COMPILERS) -m experiments.accelerators --only relax --targets v5e --no-jacobians

studies: .venv/installed
	$(BIN)/pip install --quiet --editable '.[studies]'
	for study in mpemba kovacs protocol tail flows hard_spheres coverage small_gases sampling precision lammps; do \
		$(BIN)/python -m experiments.$$study || exit; done

.venv/pyvenv.cfg:
	$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | .venv/pyvenv.cfg
	$(BIN)/pip install --quiet --editable .
	touch $@

# uv is six times as quick, but does not read pip's settings, which a mirror may need.
.venv/developing: pyproject.toml | .venv/pyvenv.cfg
	$(BIN)/pip install --quiet uv
	$(BIN)/uv pip install --quiet --python .venv --editable '.[dev]' \
		|| $(BIN)/pip install --quiet --editable '.[dev]'
	touch $@ .venv/installed

.venv-newest/developing: pyproject.toml | .venv/developing
	newest=$(NEWEST) && "$$newest" -m venv --clear .venv-newest
	$(BIN)/uv pip install --quiet --python .venv-newest/bin/python --editable '.[dev]' \
		|| .venv-newest/bin/pip install --quiet --editable '.[dev]'
	touch $@

.venv/documenting: .venv/developing
	$(BIN)/uv pip install --quiet --python $(BIN)/python --editable '.[docs]' \
		|| $(BIN)/pip install --quiet --editable '.[docs]'
	touch $@

# The compilers for accelerators get an environment of their own, and the version of its JAX.
# Where their wheels do not exist, the experiment says so and skips them.
ADD = add() { $(BIN)/uv pip install --quiet --python $(COMPILERS) "$$@" \
	|| $(COMPILERS) -m pip install --quiet "$$@"; }; add
JAX = $$($(COMPILERS) -c 'from importlib.metadata import version; print(version("jax"))')

.venv-accelerators/installed: .venv/developing
	$(PYTHON) -m venv .venv-accelerators
	$(ADD) --editable .
	touch $@

.venv-accelerators/gpu: .venv-accelerators/installed
	-$(ADD) jax-cuda12-plugin==$(JAX) nvidia-cuda-nvcc-cu12 && touch $@

.venv-accelerators/tpu: .venv-accelerators/installed
	-$(ADD) "jax[tpu]==$(JAX)" && touch $@
