PYTHON ?= python3
NEWEST_PYTHON ?= python3.15
VENV ?= .venv
BIN := $(VENV)/bin
# The kernels' tests, and then with the flights that would take hours under an emulator.
KERNELS := test_kernel_calls.py geometry sky detection starid mekf test_solver.py library/test_estimator.py
CORE := $(filter-out library/%,$(KERNELS)) solving sensors navigation library test_compiled.py

# The matrices are tiny, and BLAS's spinning threads would only disturb the timings.
export OPENBLAS_NUM_THREADS ?= 1

.PHONY: demo test lowest core newest aarch64 lint docs bench monte-carlo soak wheel

demo: $(VENV)/.product
	$(BIN)/rtattitude demo

test: $(VENV)/.dev
	@$(BIN)/python -m compileall -q rtattitude sim hil # once, and not in each command that a test starts
	$(BIN)/pytest --numprocesses 2 --dist worksteal

# The same tests, with each dependency at the least version that pyproject.toml allows.
lowest:
	mkdir -p build
	grep -oE '"[a-z0-9-]+>=[0-9.]+' pyproject.toml | sed 's/"//; s/>=/==/' | sort -u > build/lowest.txt
	$(MAKE) test VENV=build/lowest PINS="--constraint build/lowest.txt"

# The flight code's own tests, which need no other program, and no peer that must be compiled.
core: $(VENV)/.core
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal $(addprefix tests/,$(CORE)) \
		--ignore tests/navigation/test_beside_vqf.py

# On the newest Python that numba supports.
newest:
	$(MAKE) core VENV=build/newest PYTHON=$(NEWEST_PYTHON)

aarch64:
	test -e build/aarch64/bin/pip || .ci/aarch64 build/aarch64
	$(MAKE) core VENV=build/aarch64 CORE="$(KERNELS)"

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy rtattitude sim hil

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

bench: $(VENV)/.dev
	@$(BIN)/python -m compileall -q rtattitude sim hil # as pip has done for the peers
	@$(BIN)/python -m benchmarks $(ONLY)

monte-carlo: $(VENV)/.dev
	$(BIN)/pytest --numprocesses 2 -m monte_carlo
	$(BIN)/python -m benchmarks.accuracy
	$(BIN)/python -m benchmarks.hindsight
	$(BIN)/python -m benchmarks.self_calibration
	$(BIN)/python -m benchmarks.real_rig
	$(BIN)/python -m benchmarks.coarse_sensors
	$(BIN)/python -m benchmarks.lens_calibration
	$(BIN)/python -m benchmarks.focal_plane
	$(BIN)/python -m benchmarks.balloon_skies
	$(BIN)/python -m benchmarks.false_matches
	$(BIN)/python -m benchmarks.narrow_fields
	$(BIN)/python -m benchmarks.load_acquisition
	$(BIN)/python -m benchmarks.camera_plans

soak: $(VENV)/.dev
	$(BIN)/python -m benchmarks.soak

wheel: $(VENV)/.dev
	$(BIN)/python -m build --wheel

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: try make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.product: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[all]'
	@touch $@

$(VENV)/.core: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[core-tests]'
	@touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet $(PINS) --editable '.[dev]'
	@touch $@ $(VENV)/.product $(VENV)/.core
