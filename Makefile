PYTHON ?= python3
OTHER_PYTHONS ?= python3.12 python3.13
VENV := .venv
BIN := $(VENV)/bin
PIP := $(BIN)/pip install --quiet --no-compile --disable-pip-version-check --constraint constraints.txt

# Only what is imported gets compiled, and only once.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-installs servers warm-up lint

demo: $(VENV)/.run
	$(BIN)/hydrohelm demo

# The downloads wait on the network and the rest on one core each, so they run side by side.
# Many tests wait on a server or a process, so three at a time keep two cores busy.
test:
	$(MAKE) --no-print-directory --jobs 3 --output-sync servers warm-up lint
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses 3 --dist loadfile --no-loadscope-reorder --durations 10

# `make test` tries a fresh install on PYTHON with the newest libraries. This tries the others.
test-installs: $(VENV)/.dev
	for python in $(OTHER_PYTHONS); do $$python --version || exit; done
	INSTALL_LOWEST=1 $(BIN)/pytest tests/test_install.py
	for python in $(OTHER_PYTHONS); do INSTALL_PYTHON=$$python $(BIN)/pytest tests/test_install.py || exit; done

servers: | $(BIN)/pip
	$(BIN)/python -m tests.servers.install

warm-up: $(VENV)/.dev
	$(BIN)/python -c 'from twin.schedule.search.worker import warm_up; warm_up()'

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: pyproject.toml constraints.txt | $(BIN)/pip
	$(PIP) --editable .
	touch $@

$(VENV)/.dev: pyproject.toml constraints.txt | $(BIN)/pip
	$(PIP) --editable '.[dev]'
	touch $@ $(VENV)/.run
