# Each target sets up all it needs in a virtual environment. PYTHON chooses the interpreter.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PARALLEL = -n auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder

.PHONY: demo quick test gpu lint docs

demo: $(VENV)/fair.installed
	$(BIN)/torch-moo demo --overwrite

quick: $(VENV)/dev.installed
	$(BIN)/python -m pytest -q $(PARALLEL) \
		tests/qp tests/gradients tests/optim --ignore tests/gradients/test_compile.py

# Two ranks wait for each other at every message, so they are several times faster on idle cores.
test: $(VENV)/dev.installed
	$(BIN)/python -m pytest -q --durations 10 $(PARALLEL) --ignore tests/ranks
	$(BIN)/python -m pytest -q tests/ranks

# This one installs nothing, since a machine with a GPU has a torch of its own, and may be offline.
gpu:
	@$(or $(wildcard $(BIN)/python),$(PYTHON)) -m tests.devices.gpu

lint: $(VENV)/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/docs.installed
	$(BIN)/python -m sphinx -q -E -W --keep-going -d build/doctrees docs site

# An old pip takes half as long again to install all this.
$(BIN)/python:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q --upgrade pip

$(VENV)/%.installed: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install -qq -e ".[$*]"
	touch $@
