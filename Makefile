# `make demo` and `make test` need only Python 3.11 or newer; they build .venv on first use.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -n 2 --dist loadgroup

.PHONY: demo test test-slow test-long test-core lint docs notebooks benchmark

demo: $(VENV)/.has-examples
	$(BIN)/hedgerow demo

test: $(VENV)/.has-test
	$(PYTEST) -m 'not slow and not long'

test-slow: $(VENV)/.has-dev
	$(PYTEST) -m 'slow and not long'

test-long: $(VENV)/.has-dev
	$(PYTEST) -m long

test-core: $(VENV)/.has-test
	$(PYTEST) -m 'core and not slow'

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

docs: $(VENV)/.has-dev
	$(BIN)/mkdocs build --strict

notebooks: $(VENV)/.has-dev
	$(BIN)/python notebooks/run.py

benchmark: $(VENV)/.has-examples
	$(BIN)/python -m experiments.benchmark

$(VENV)/.has-%: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@
