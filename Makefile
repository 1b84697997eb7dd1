PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint bench-setup

demo: .venv/installed
	$(BIN)/kmtorch train --out runs/demo --overwrite model.dim=6
	$(BIN)/kmtorch recommend runs/demo user1 user2 -n 3
	@echo "TensorBoard: $(BIN)/tensorboard --logdir runs/demo"

test: .venv/installed
	$(BIN)/pytest -q -n 2 --dist worksteal

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench-setup: .venv/installed
	$(BIN)/pip install -q -c constraints.txt -e ".[bench]"

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -c constraints.txt -e ".[dev]"
	touch $@
