# Each target sets up what it needs in .venv.
PYTHON ?= python3
VENV ?= .venv
TORCH ?= torch==2.13.0
OLDEST_TORCH = torch==2.6.0
CORE = tests/test_torch_grhmc
SANITIZED ?= $(addprefix $(CORE)/,operations test_blocks.py test_compiler.py::test_events_agree)
PIP = $(VENV)/bin/python -m pip install --quiet
# Left to find plugins, pytest rewrites every module of the libraries that have one.
PYTEST = $(VENV)/bin/python -m pytest -q --disable-plugin-autoload -p xdist -p _hypothesis_pytestplugin

.PHONY: run test test-one-device test-second-device test-oldest test-slow test-ops test-sanitized
.PHONY: calibrate lint docs bench paper

run: $(VENV)/.installed
	$(VENV)/bin/python -m nn_models $(ARGS)

test: $(VENV)/.test
	$(MAKE) --no-print-directory -j 2 test-one-device test-second-device

test-one-device: $(VENV)/.test
	$(PYTEST) -n 2 --dist worksteal -m "not slow" $(ARGS)

test-second-device: $(VENV)/.test
	OMP_NUM_THREADS=1 $(PYTEST) tests/second_device -m "not slow"

test-oldest:
	$(MAKE) test-one-device TORCH=$(OLDEST_TORCH) VENV=.venv-oldest

test-slow: $(VENV)/.test
	$(PYTEST) -n 2 --dist worksteal -m slow $(ARGS)
	OMP_NUM_THREADS=1 $(PYTEST) tests/second_device -m slow

test-ops: $(VENV)/.test
	GRHMC_ALL_OPERATIONS=1 $(PYTEST) -n 2 $(CORE)/operations $(ARGS)

test-sanitized: $(VENV)/.test
	CXX="g++ -g -fsanitize=address,undefined -fno-sanitize-recover=all" \
	LD_PRELOAD="$$(g++ -print-file-name=libasan.so) $$(g++ -print-file-name=libstdc++.so)" \
	ASAN_OPTIONS=detect_leaks=0 $(PYTEST) -s $(SANITIZED) $(ARGS)

lint: $(VENV)/.lint
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy

docs: $(VENV)/.docs
	$(VENV)/bin/mkdocs build --strict

bench: $(VENV)/.bench
	$(VENV)/bin/python -m benchmarks.mixing $(ARGS)
	$(VENV)/bin/python -m benchmarks.speed $(ARGS)

calibrate: $(VENV)/.test
	$(VENV)/bin/python -m benchmarks.calibration $(ARGS)

paper: $(VENV)/.installed
	$(VENV)/bin/python -m benchmarks.paper $(ARGS)

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(PIP) "$(TORCH)" -e .
	touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.docs $(VENV)/.bench: $(VENV)/.%: $(VENV)/.installed
	$(PIP) -e ".[$*]"
	touch $@
