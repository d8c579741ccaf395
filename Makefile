# Every target sets up .venv first. PYTHON picks the interpreter, RECIPE and ARGS reach the command.
PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/pip install --quiet --no-compile --constraint constraints.txt
# pip would compile on one core, the packages' own tests included, and not somtab. Like pip, this passes over the few
# files that are written for another Python.
COMPILE := $(BIN)/python -m compileall -qq -j0 -x /tests/ .venv/lib somtab || true
PYTEST := $(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder

.PHONY: pretrain test test-fast soak gpu-check lint bench setup setup-dev docs

pretrain: setup
	$(BIN)/somtab pretrain $(RECIPE) $(ARGS)

test: setup-dev
	$(PYTEST) -m "not soak" $(ARGS)

test-fast: setup-dev
	$(PYTEST) -m "not cluster and not slow and not soak" $(ARGS)

soak: setup-dev
	tests/soak/install.sh
	$(BIN)/pytest -m soak -s $(ARGS)

gpu-check: setup-dev
	$(BIN)/python -m benchmarks.gpu_check $(ARGS)

lint: setup-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: setup-dev
	$(BIN)/python -m benchmarks $(ARGS)

docs: setup
	$(BIN)/python docs/recipe_keys.py > docs/recipe-keys.md

setup: .venv/installed
setup-dev: .venv/installed-dev

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing somtab into .venv. The first time takes a few minutes."
	$(PIP) --editable .
	@$(COMPILE)
	@touch $@

.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing somtab and its test tools into .venv. The first time takes a few minutes."
	$(PIP) --editable ".[dev]"
	@$(COMPILE)
	@touch $@ .venv/installed
