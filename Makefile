# Each target first sets up a virtual environment in .venv, if it is missing or out of date.
PYTHON ?= python3
DEVICE ?= cpu
BIN = .venv/bin

.PHONY: demo test lint benchmark

demo: .venv/ready
	$(BIN)/torchkmu demo

# Two workers share the cores, so idle threads must sleep, not spin.
test: .venv/ready
	OMP_WAIT_POLICY=passive $(BIN)/python -m pytest -n 2 --dist loadfile --device $(DEVICE)

lint: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: .venv/ready
	$(BIN)/pip install --quiet -r benchmarks/requirements.txt
	$(BIN)/python -m benchmarks.peers --device $(DEVICE)

# Compiling the many modules that are never imported would double the time.
.venv/ready: pyproject.toml tests/requirements.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile -r tests/requirements.txt -e .
	touch $@
