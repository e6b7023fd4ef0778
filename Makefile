PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
NEWEST := build/newest/bin/pytest -q -n 2 --dist worksteal

.PHONY: demo quick test test-newest approve-jax newest lint benchmark

demo: $(VENV)/has-core
	$(BIN)/jaxlp demo

# What compiles little, and one small shape by every way in.
QUICK := imports files file_dialects round_trips inputs ownership compatibility cache link losses
quick: $(VENV)/has-test
	$(BIN)/pytest -q -n 2 --dist worksteal $(QUICK:%=tests/test_%.py) -k "not process and not lacks"

test: $(VENV)/has-test
	$(BIN)/pytest -q -n 2 --dist worksteal

# What rests on JAX's less stable hooks, with the JAX that PYTHON installs. The bound on working
# memory is for one XLA's packing of buffers.
test-newest: newest
	$(NEWEST) tests/test_transformations.py tests/test_compilation.py tests/test_cache.py \
		tests/test_link.py -k "not memory_is_flat"

# Whether that JAX may be added to TESTED_JAXLIBS in jaxlp/_lanes/target.py: these tests then run
# with the attribute that can make XLA abort.
approve-jax: newest
	$(NEWEST) --try-this-jaxlib tests/test_xla.py tests/test_basis.py tests/test_factors.py \
		tests/test_compilation.py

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
