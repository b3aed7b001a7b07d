# Each target first sets up a virtual environment in .venv, if it is missing or out of date.
PYTHON ?= python3
DEVICE ?= cpu
BIN = .venv/bin
# Two workers share the cores, so idle threads must sleep, not spin.
PYTEST = OMP_WAIT_POLICY=passive $(BIN)/python -m pytest -n 2 --dist loadfile --device $(DEVICE)

.PHONY: demo test test-oldest lint benchmark

demo: .venv/ready
	$(BIN)/torchkmu demo

test: .venv/ready
	$(PYTEST)

# Every lower bound in pyproject.toml as an exact version. The tests' own tools are left to pip.
# The codebook tests need a vector-quantize-pytorch that needs torch 2.5.
test-oldest: BIN = .venv/oldest/bin
test-oldest:
	$(PYTHON) -m venv .venv/oldest
	$(BIN)/pip install --quiet --no-compile -e . \
		$$(grep -oE '[a-z-]+>=[0-9.]+' pyproject.toml | tr '>' =) \
		pytest pytest-xdist hypothesis pandas faiss-cpu transformers vector-quantize-pytorch
	$(PYTEST) --ignore-glob '*/test_codebook*'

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
