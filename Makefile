# Everything installs into VENV. For another Python: make test PYTHON=python3.13 VENV=.venv313
SUPPORTED := import sys; sys.exit(sys.version_info < (3, 11))
PYTHON ?= $(shell for p in python3 python3.12 python3.11 python3.13 python; do \
	$$p -c '$(SUPPORTED)' 2>/dev/null && echo $$p && break; done)
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -q --numprocesses auto --maxprocesses 4 --dist loadfile
SCRIPTS := paper calibration study auto

.PHONY: demo test test-slow lint docs notebooks benchmark $(SCRIPTS)

demo: $(VENV)/installed-test
	$(BIN)/rn-ssm demo

test: $(VENV)/installed-test
	$(PYTEST) $(FLAGS)

test-slow: $(VENV)/installed-test
	$(PYTEST) -m slow $(FLAGS)

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/installed-docs
	$(BIN)/mkdocs build --strict
	$(BIN)/python .ci/examples.py

notebooks: $(VENV)/installed-docs
	printf '%s\n' notebooks/*.ipynb | PATH="$(abspath $(BIN)):$$PATH" TQDM_DISABLE=1 \
		xargs -P 2 -n 1 jupyter execute $(FLAGS)

$(SCRIPTS): $(VENV)/installed-test
	$(BIN)/python comparisons/$@.py $(FLAGS)

benchmark: $(VENV)/installed-peers
	$(BIN)/python comparisons/speed.py $(FLAGS)

$(BIN)/pip:
	@test -n "$(PYTHON)" || { echo "rn_ssm needs Python 3.11 or later." >&2; exit 1; }
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	@touch $@
