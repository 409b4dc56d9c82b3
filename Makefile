PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin

.PHONY: demo test lint vignettes validate validate-quick bench docs dist setup

setup: $(VENV)/.dev $(if $(shell command -v R),$(VENV)/.r)

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --editable ".[dev,dask]"
	touch $@

# rpy2 is compiled against R. If that fails, everything but the live R tests still works.
$(VENV)/.r: $(VENV)/.dev
	$(BIN)/python -m pip install --quiet --editable ".[r]" && touch $@ \
		|| echo "rpy2 could not be built against this R, so the live R tests will be skipped."

demo: $(VENV)/.installed
	MPLBACKEND=Agg $(BIN)/python vignettes/panel.py
	MPLBACKEND=Agg $(BIN)/python vignettes/inhomogeneous.py
	@echo "The plots are in output/."

test: setup
	$(BIN)/python -m pytest

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

vignettes: setup
	set -e; for script in vignettes/*.py; do echo "$$script"; MPLBACKEND=Agg $(BIN)/python $$script > /dev/null; done

validate: setup
	$(BIN)/python -m validation

validate-quick: setup
	$(BIN)/python -m validation --quick

bench: setup
	$(BIN)/python -m benchmarks

docs: setup
	$(BIN)/python -m sphinx -W --keep-going -q -b html docs build/docs
	@echo "Open build/docs/index.html."

dist: setup
	PYTHON=$(PYTHON) BIN=$(BIN) bash .ci/install-check
