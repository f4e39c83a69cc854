PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check --no-compile --editable
# Modules are compiled as they are first used, which is far quicker than compiling them all.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint docs figures vignettes

demo: .venv/core
	@$(BIN)/python docs/demo.py

test: .venv/dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist loadfile

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Build the site afresh, so that no warning hides in a cache.
docs: .venv/docs
	rm -rf build/html build/doctrees
	$(BIN)/sphinx-build --quiet --fail-on-warning -c docs -d build/doctrees . build/html
	@echo "Open build/html/index.html"

# Draw the manual's pictures again.
figures: .venv/docs
	$(BIN)/python docs/figures.py

# Run the notebooks again, and save their outputs.
vignettes: .venv/dev
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/python docs/run_vignettes.py

.venv/core: setup.cfg
	$(PYTHON) -m venv .venv
	$(INSTALL) .
	touch $@

.venv/dev .venv/docs .venv/benchmarks: .venv/core
	$(INSTALL) ".[$(@F)]"
	touch $@
