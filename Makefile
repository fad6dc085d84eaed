PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test bench

demo: $(VENV)/.base
	$(BIN)/reconcile demo

# Test workers already use every core, so each gets one BLAS thread.
test: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4

bench: $(VENV)/.peers
	$(BIN)/python -m benchmarks.timing

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --upgrade "pip>=25.1"
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.test: $(VENV)/.base
	$(BIN)/python -m pip install --quiet --editable ".[dask]" --group test
	touch $@

$(VENV)/.peers: $(VENV)/.base
	$(BIN)/python -m pip install --quiet --editable ".[dask]" --group peers
	touch $@
