PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The floors in pyproject.toml of the libraries that handle data. They have wheels up to Python 3.12.
LOWEST := pandas==2.2.2 numpy==2.2.0 pyarrow==21.0.0 python-calamine==0.4.0
IN_PARALLEL := -n 2 --dist loadfile
PYTEST := $(BIN)/pytest $(IN_PARALLEL)

test check test-lowest: export OPENBLAS_NUM_THREADS := 1

.PHONY: demo check test test-lowest lint docs docs-output benchmark

demo: $(VENV)/.installed
	$(BIN)/jaxcredit demo

check: lint
	$(PYTEST) -m "not slow and not optimised"

# Most tests skip the compiler's optimisations. The second pass takes each model through the users' settings.
test: $(VENV)/.installed-dev
	$(PYTEST) -m "not optimised"
	XLA_FLAGS="" $(PYTEST) -m optimised

test-lowest: .venv-lowest/.installed
	.venv-lowest/bin/pytest $(IN_PARALLEL) tests/data tests/storage

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

docs: $(VENV)/.installed-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/python -m mkdocs build --strict

# Runs the manual's code, and rewrites the output and pictures that it shows. PAGES=docs/tutorial.md takes one page.
docs-output: $(VENV)/.installed-dev
	$(BIN)/python -m docs.scripts.refresh $(PAGES)

benchmark: $(VENV)/.installed-dev
	for script in experiments/benchmark_*.py; do $(BIN)/python -m experiments.$$(basename $$script .py) || exit; done

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv-lowest/.installed: pyproject.toml Makefile
	$(PYTHON) -m venv .venv-lowest
	.venv-lowest/bin/python -m pip install --quiet --editable ".[dev]" $(LOWEST)
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/.installed

$(VENV)/.installed-docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev,docs]"
	touch $@ $(VENV)/.installed-dev $(VENV)/.installed
