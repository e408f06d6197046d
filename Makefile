# Each target sets up its own virtual environment. Choose an interpreter with PYTHON=.
PYTHON ?= python3
ifndef VENV
VENV := .venv-$(shell $(PYTHON) -c 'import sys; print("%d.%d" % sys.version_info[:2])')
endif
BIN := $(VENV)/bin
LOWEST := .venv-lowest/bin/uv pip install --quiet --compile-bytecode --python .venv-lowest
TESTS := -m pytest -q -n auto --maxprocesses 4 --dist worksteal
QUICK := -m "not examples and not slow"
CORE := tests/search tests/priors tests/families tests/model tests/test_fit.py tests/test_scale.py

.PHONY: demo test slow examples bounds lowest lint docs notebooks

demo: $(VENV)/.installed
	@$(BIN)/python -m pymc_heredity demo

test: $(VENV)/.installed-dev
	$(BIN)/python $(TESTS) $(QUICK)

# The longest Monte Carlo checks, and the problems at full size.
slow: $(VENV)/.installed-dev
	$(BIN)/python $(TESTS) -m slow

# The manual's code, the notebooks, and the quick mode of each reproduction of the paper.
examples: $(VENV)/.installed-dev
	$(BIN)/python $(TESTS) -m examples

# The core's quick tests, with every index checked. This compiles the core anew.
bounds: $(VENV)/.installed-dev
	NUMBA_BOUNDSCHECK=1 $(BIN)/python $(TESTS) $(QUICK) $(CORE)

# The quick tests with every dependency at its lower bound. It needs Python 3.11, as PyMC 5 is the
# lowest. The oldest Matplotlib sets off warnings in a newer pyparsing.
lowest:
	$(PYTHON) -m venv --clear .venv-lowest
	.venv-lowest/bin/python -m pip install --quiet uv
	$(LOWEST) --resolution lowest-direct -r pyproject.toml --extra dask --extra sklearn
	$(LOWEST) 'pyparsing<3.3' graphviz hypothesis mpmath nbclient polars pytest pytest-xdist
	NUMBA_CACHE_DIR=$(CURDIR)/.venv-lowest/numba .venv-lowest/bin/python $(TESTS) $(QUICK)

docs: $(VENV)/.installed-dev
	$(BIN)/sphinx-build -q -E -W --keep-going -c docs . build/site

# Rewrites the notebooks' outputs.
notebooks: $(VENV)/.installed-dev
	$(BIN)/python notebooks/refresh.py

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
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
