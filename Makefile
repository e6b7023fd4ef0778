PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-newest lint benchmark

demo: $(VENV)/has-core
	$(BIN)/jaxlp demo

test: $(VENV)/has-test
	$(BIN)/pytest -q -n 2 --dist worksteal

# What rests on JAX's less stable hooks, with the JAX that PYTHON installs. The bound on working
# memory is for one XLA's packing of buffers.
test-newest:
	$(PYTHON) -m venv build/newest
	build/newest/bin/python -m pip install -q -U . pytest pytest-timeout pytest-xdist chex highspy flatbuffers
	build/newest/bin/pytest -q -n 2 --dist worksteal tests/test_transformations.py tests/test_compilation.py \
		-k "not memory_is_flat"

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: $(VENV)/has-peers
	$(BIN)/python -m benchmarks.speed $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".$(if $(filter core,$*),,[$*])"
	touch $@
