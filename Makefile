PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
NEWEST := build/newest/bin/pytest -q -n 2 --dist worksteal

.PHONY: demo quick test test-newest approve-jax newest lint benchmark

demo: $(VENV)/has-core
	$(BIN)/jaxlp demo

quick: $(VENV)/has-test
	$(BIN)/pytest -q -n 2 --dist worksteal tests/units

test: $(VENV)/has-test
	$(BIN)/pytest -q -n 2 --dist worksteal

# What rests on JAX's less stable hooks, with the JAX that PYTHON installs. The bound on working
# memory is for one XLA's packing of buffers.
test-newest: newest
	$(NEWEST) tests/integration/test_transformations.py tests/integration/test_compilation.py tests/integration/test_cache.py \
		tests/integration/test_link.py -k "not memory_is_flat"

# Whether that JAX may be added to TESTED_JAXLIBS in jaxlp/_lanes/target.py: these tests then run
# with the attribute that can make XLA abort.
approve-jax: newest
	$(NEWEST) --try-this-jaxlib tests/integration/test_xla.py tests/solver/test_basis.py tests/units/test_factors.py \
		tests/integration/test_compilation.py

newest:
	$(PYTHON) -m venv build/newest
	build/newest/bin/python -m pip install -q -U . pytest pytest-timeout pytest-xdist chex highspy flatbuffers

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
