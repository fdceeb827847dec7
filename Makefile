# Each target sets up what it needs in .venv.
PYTHON ?= python3
VENV ?= .venv
TORCH ?= torch==2.13.0
PIP = $(VENV)/bin/python -m pip install --quiet

.PHONY: run test lint bench paper

run: $(VENV)/.installed
	$(VENV)/bin/python -m nn_models $(ARGS)

test: $(VENV)/.test
	$(VENV)/bin/python -m pytest -q -n 2 $(ARGS)

lint: $(VENV)/.lint
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy

bench: $(VENV)/.bench
	$(VENV)/bin/python -m benchmarks.speed $(ARGS)

paper: $(VENV)/.installed
	$(VENV)/bin/python -m benchmarks.paper $(ARGS)

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(PIP) "$(TORCH)" -e .
	touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.bench: $(VENV)/.%: $(VENV)/.installed
	$(PIP) -e ".[$*]"
	touch $@
