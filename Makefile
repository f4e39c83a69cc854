PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint vignettes

demo: .venv/core
	@$(BIN)/python docs/demo.py

test: .venv/dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist loadfile

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Run the notebooks again, and save their outputs.
vignettes: .venv/dev
	PATH="$(CURDIR)/$(BIN):$$PATH" jupyter execute --inplace vignettes/*.ipynb

.venv/core: setup.cfg
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	touch $@

.venv/dev .venv/benchmarks: .venv/core
	$(BIN)/pip install --quiet --disable-pip-version-check --editable ".[$(@F)]"
	touch $@
