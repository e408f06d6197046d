# Each target sets up its own virtual environment. Choose an interpreter with PYTHON=.
PYTHON ?= python3
ifndef VENV
VENV := .venv-$(shell $(PYTHON) -c 'import sys; print("%d.%d" % sys.version_info[:2])')
endif
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test examples lint docs notebooks

demo: $(VENV)/.installed
	@$(BIN)/python -m pymc_heredity demo

test: $(VENV)/.installed-dev
	$(PYTEST) -m "not examples"

# The manual's code, the notebooks, and the quick mode of each reproduction of the paper.
examples: $(VENV)/.installed-dev
	$(PYTEST) -m examples

docs: $(VENV)/.installed-dev
	$(BIN)/sphinx-build -q -E -W --keep-going -c docs . build/site

# Rewrites the notebooks' outputs.
notebooks: $(VENV)/.installed-dev
	$(BIN)/python notebooks/refresh.py

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "Python 3.11 or later is needed: run make with PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	@touch $@ $(VENV)/.installed
