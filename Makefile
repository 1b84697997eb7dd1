PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install -q --no-compile -c constraints.txt
# Without build isolation, the locked setuptools is the one that builds packages.
INSTALL_LOCKED := $(INSTALL) --no-build-isolation
# With the default kind of editable install, a clone named kmtorch hides the package from scripts that lie beside it.
EDITABLE := --config-settings editable_mode=compat -e
PYTEST := $(BIN)/pytest -q -n 2 --dist worksteal

# Packages are compiled as they are first imported. Without their bytecode, every process would compile torch again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-triton test-slurm docs lint bench-setup lock

demo: .venv/runtime-installed
	$(BIN)/kmtorch train --out runs/demo --overwrite model.dim=6
	$(BIN)/kmtorch recommend runs/demo user1 user2 -n 3
	@echo "TensorBoard: $(BIN)/tensorboard --logdir runs/demo"

test: .venv/dev-installed
	$(PYTEST) tests -m "not slow and not triton and not slurm"

test-slow: .venv/dev-installed
	$(PYTEST) tests -m slow
	OMP_NUM_THREADS=1 $(PYTEST) notebooks

test-triton: .venv/triton-installed
	TRITON_INTERPRET=1 $(PYTEST) tests/triton_kernels

test-slurm: .venv/dev-installed
	tests/cluster/with_slurm.sh $(BIN)/pytest -q tests/cluster

docs: .venv/docs-installed
	$(BIN)/mkdocs build --strict

lint: .venv/dev-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench-setup: .venv/runtime-installed
	$(INSTALL) $(EDITABLE) ".[bench]"

# Locks the newest release of everything but torch and the Triton that goes with it, which are changed by hand.
lock:
	$(PYTHON) -m venv --clear build/lock
	build/lock/bin/pip install -q $$(grep -E '^(torch|triton)==' constraints.txt)
	build/lock/bin/pip install -q -U -e ".[dev,docs]"
	build/lock/bin/pip freeze --all --exclude-editable --exclude pip | sed 's/+cpu$$//' > constraints.txt

.venv/setuptools-installed: constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) setuptools
	touch $@

.venv/runtime-installed: .venv/setuptools-installed pyproject.toml
	$(INSTALL_LOCKED) $(EDITABLE) .
	touch $@

.venv/dev-installed: .venv/setuptools-installed pyproject.toml
	$(INSTALL_LOCKED) $(EDITABLE) ".[dev]"
	touch $@

.venv/docs-installed: .venv/setuptools-installed pyproject.toml
	$(INSTALL_LOCKED) $(EDITABLE) ".[docs]"
	touch $@

.venv/triton-installed: .venv/dev-installed
	$(INSTALL_LOCKED) $(EDITABLE) ".[triton]"
	touch $@
