# Every target sets up what it needs in .venv, starting from plain python3.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# With two tests side by side, the linear algebra's own threads would only wait for a core.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist loadfile

.PHONY: demo test test-slow test-lowest lint validate bench docs gallery compiled

demo: $(VENV)/.product  ## The bridge campaign, with its estimates beside the synthetic truth
	mkdir -p runs
	$(BIN)/stochupd run workflows/bridge_pier.toml --out runs/bridge_pier.zarr

test: compiled
	$(PYTEST) -m "not slow and not slurm"

test-slow: compiled  ## SLURM, the guides, the notebooks, the wheel and the browser
	$(PYTEST) -m "slow or slurm"

test-lowest:  ## Two small campaigns, on the oldest libraries that pyproject.toml allows
	$(MAKE) VENV=$(VENV)-lowest $(VENV)-lowest/.lowest
	PATH="$(abspath $(VENV)-lowest/bin):$$PATH" .ci/smoke

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

validate: $(VENV)/.test  ## The papers' studies at full size, beside their tables
	$(BIN)/python -m validation

# The peers hold Numba back, so they get an environment of their own.
bench:  ## Speed and memory, as ratios to peers and baselines
	$(MAKE) VENV=$(VENV)-peers $(VENV)-peers/.peers
	$(VENV)-peers/bin/python -m benchmarks

docs: $(VENV)/.test  ## The references from the code, and the site in site/
	$(BIN)/python -m docs.make_reference
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

gallery: $(VENV)/.test  ## The pictures of the workflows and measured studies, and the notebooks' pages
	$(BIN)/python -m docs.make_gallery

# The tests start hundreds of processes. Where Python keeps no bytecode, each would compile anew.
compiled: $(VENV)/.test
	$(BIN)/python -m compileall -q stochupd

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.product: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.test $(VENV)/.peers: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@ $(VENV)/.product

$(VENV)/.lowest: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --no-compile --editable . $$($(BIN)/python .ci/lowest.py)
	touch $@
