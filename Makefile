PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin

.PHONY: demo test test-old-rpy2 check-r lint vignettes pictures validate validate-quick bench docs dist setup

setup: $(VENV)/.dev $(if $(shell command -v R),$(VENV)/.r)

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --editable ".[dev,dask]"
	touch $@

# rpy2 is chosen for this R, and compiled against it. If that fails, everything but the live R tests still works.
$(VENV)/.r: $(VENV)/.dev
	$(BIN)/python -m r_compat --install-rpy2 && touch $@ \
		|| echo "rpy2 could not be built against this R, so the live R tests will be skipped."

demo: $(VENV)/.installed
	MPLBACKEND=Agg $(BIN)/python vignettes/panel.py
	MPLBACKEND=Agg $(BIN)/python vignettes/inhomogeneous.py
	@echo "The plots are in output/."

test: setup
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal

# The bridge again, with the oldest supported rpy2 ahead of the environment's own. That needs an R before 4.6.
$(VENV)/old-rpy2: $(VENV)/.dev
	rm -rf $@
	$(BIN)/python -m pip install --quiet --no-cache-dir --no-deps --target $@ rpy2==3.5.17

test-old-rpy2: setup $(VENV)/old-rpy2
	PYTHONPATH=$(abspath $(VENV))/old-rpy2 $(BIN)/python -m pytest tests/bridge --ignore tests/bridge/test_from_r.py

# R CMD check fails only on errors, so its log is searched for warnings.
check-r: $(VENV)/.installed
	rm -rf build/r && mkdir -p build/r
	cd build/r && R CMD build ../../r_compat/markovnp
	cd build/r && RETICULATE_PYTHON=$(BIN)/python R_PROFILE_USER=$(CURDIR)/.ci/offline.Rprofile \
		R CMD check --no-manual markovnp_*.tar.gz
	! grep -E '^Status:.*(ERROR|WARNING)' build/r/markovnp.Rcheck/00check.log

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

vignettes: setup
	set -e; for script in vignettes/*.py; do echo "$$script"; MPLBACKEND=Agg $(BIN)/python $$script > /dev/null; done

pictures: setup
	$(BIN)/python docs/pictures.py

validate: setup
	$(BIN)/python -m validation

validate-quick: setup
	$(BIN)/python -m validation --quick

bench: setup
	$(BIN)/python -m benchmarks

docs: setup
	rm -rf docs/gallery
	$(BIN)/python -m sphinx -W --keep-going -q -b html docs build/docs
	@echo "Open build/docs/index.html."

dist: setup
	PYTHON=$(PYTHON) BIN=$(BIN) bash .ci/install-check
