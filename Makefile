PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Most installed modules are never imported. The rest are compiled on first use, and must stay so:
# otherwise each test worker and each command spends seconds on it again.
PIP := $(BIN)/python -m pip install --quiet --no-compile
unexport PYTHONDONTWRITEBYTECODE
# Test workers already use every core, so each gets one BLAS thread.
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4
ON_FRAMES := tests/tables tests/schema tests/forecasting tests/cli --ignore tests/cli/test_report.py tests/hierarchy \
	tests/reconcilers/test_input.py tests/reconcilers/test_mint.py tests/test_stored_tables.py reconcile \
	README.md docs/*.md
# These take minutes on the iterative route. `make test` has other cases of each on that route.
LONG_CASES := iterative and (leave_nodes_open and cross_temporal and not cross_temporal-3 \
	or singular_covariance and cross_temporal-acov or stored_results and not format_1.pickle)
# `make test` leaves out the marked tests, to stay within ten minutes.
QUICK := -m "not slow and not long"

.PHONY: demo test pytest test-ci test-long test-oldest lint docs package release-check bench accuracy

# Each run writes into a new folder, so that it replaces no file.
demo: $(VENV)/.base
	@set -e; mkdir -p build; folder=$$(mktemp -d build/demo-XXXXXX); \
	$(BIN)/reconcile demo --write $$folder > /dev/null; \
	echo "Generated sales, in $$folder/sales.csv:"; head -n 4 $$folder/sales.csv; echo; \
	command="$(BIN)/reconcile forecast $$folder/sales.csv --structure 'region/store * product'"; \
	command="$$command --horizon 14 --coverage 0.9 -o $$folder/ahead.csv --report $$folder/report.html"; \
	echo "$$command"; eval "$$command"; \
	echo; echo "Forecasts, in $$folder/ahead.csv (an empty key means all):"; head -n 4 $$folder/ahead.csv; \
	echo; echo "Open $$folder/report.html in a browser."

test: $(VENV)/.test
	$(MAKE) -j2 package lint docs pytest

pytest: $(VENV)/.test
	$(PYTEST) -k "not ($(LONG_CASES))" $(QUICK)

# What CI runs after `make test`: the slower tests, and those on frames with the newest pandas.
test-ci: $(VENV)/.test $(VENV)/newest
	$(PYTEST) -m slow
	PYTHONPATH=$(abspath $(VENV))/newest $(PYTEST) $(ON_FRAMES) -k "not statsforecast" $(QUICK)

# The suite that every reconciler passes, on many more drawn hierarchies; the slow cases; and real models.
test-long: $(VENV)/.test $(VENV)/.models
	RECONCILE_ROUNDS=20 $(PYTEST) tests/reconcilers/test_check_reconciler.py
	$(PYTEST) -k "$(LONG_CASES)"
	$(PYTEST) -m long

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The same tests, with every dependency at its declared lower bound.
test-oldest:
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/python -m pip install --quiet --editable ".[dask]" hierarchicalforecast playwright pytest pytest-xdist \
		scoringrules "polars==1.35.*" \
		$$(sed -n 's/^ *"\([a-z-]*\)\(\[.*\]\)\{0,1\}>=\([0-9.]*\)",$$/\1==\3/p' pyproject.toml)
	$(subst $(BIN),.venv-oldest/bin,$(PYTEST)) tests reconcile \
		-k "not ($(LONG_CASES))" -m "not long" -W default

docs: $(VENV)/.test
	$(BIN)/mkdocs build --strict

package: $(VENV)/.test
	rm -rf dist
	$(BIN)/python -m build > /dev/null
	PYTHON=$(PYTHON) tests/try_package.sh dist/*.whl

# The other two ways to install. The git URL has what is committed.
release-check: package
	PYTHON=$(PYTHON) tests/try_package.sh dist/*.tar.gz
	PYTHON=$(PYTHON) tests/try_package.sh git+file://localhost$(CURDIR)

bench: $(VENV)/.peers
	$(BIN)/python -m benchmarks.timing

accuracy: $(VENV)/.peers $(VENV)/.models
	$(BIN)/python -m benchmarks.accuracy --write

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(PIP) --upgrade "pip>=25.1"
	$(PIP) --editable .
	touch $@

$(VENV)/.test: $(VENV)/.base
	$(PIP) --editable ".[dask]" --group test
	touch $@

# statsforecast holds pandas back, while a plain install gives users the newest.
$(VENV)/newest: $(VENV)/.base
	rm -rf $@
	$(PIP) --no-deps --target $@ pandas

$(VENV)/.peers: $(VENV)/.base
	$(PIP) --editable ".[dask]" --group peers
	touch $@

$(VENV)/.models: $(VENV)/.base
	$(PIP) --editable ".[pretrained]" --group models
	touch $@
