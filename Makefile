# Each target first sets up a virtual environment in .venv, if it is missing or out of date.
PYTHON ?= python3
DEVICE ?= cpu
BIN = .venv/bin

.PHONY: demo test lint benchmark

demo: .venv/ready
	$(BIN)/torchkmu demo

test: .venv/ready
	$(BIN)/python -m pytest --device $(DEVICE)

lint: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: .venv/ready
	$(BIN)/pip install --quiet -r benchmarks/requirements.txt
	$(BIN)/python -m benchmarks.peers --device $(DEVICE)

.venv/ready: pyproject.toml tests/requirements.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -r tests/requirements.txt -e .
	touch $@
