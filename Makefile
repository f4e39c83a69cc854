PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check --no-compile --editable
# Modules are compiled as they are first used, which is far quicker than compiling them all.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint docs figures vignettes

demo: $(VENV)/core
	@$(BIN)/python docs/demo.py

# Each worker gets one thread, in the linear algebra and in the learners, or they contend for cores.
test: $(VENV)/dev
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist loadfile

lint: $(VENV)/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# Build the site afresh, so that no warning hides in a cache.
docs: $(VENV)/docs
	rm -rf build/html build/doctrees
	$(BIN)/sphinx-build --quiet --fail-on-warning -c docs -d build/doctrees . build/html
	@echo "Open build/html/index.html"

# Draw the manual's pictures again.
figures: $(VENV)/docs
	$(BIN)/python docs/figures.py

# Run the notebooks again, and save their outputs.
vignettes: $(VENV)/dev
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/python docs/run_vignettes.py

$(VENV)/core: setup.cfg
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) .
	touch $@

$(VENV)/dev $(VENV)/docs $(VENV)/benchmarks: $(VENV)/core
	$(INSTALL) ".[$(@F)]"
	touch $@
