PYTHON ?= python3
BIN := .venv/bin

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
	PATH="$(CURDIR)/$(BIN):$$PATH" jupyter execute --inplace vignettes/*.ipynb

.venv/core: setup.cfg
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	touch $@

.venv/dev .venv/docs .venv/benchmarks: .venv/core
	$(BIN)/pip install --quiet --disable-pip-version-check --editable ".[$(@F)]"
	touch $@
