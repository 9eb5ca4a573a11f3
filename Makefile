PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
FULL ?= $(VENV)-full
# For a build without CUDA, point pip at PyTorch's own index of CPU wheels.
TORCH ?= torch==2.13.0

.PHONY: demo test test-layers docs lint examples gallery bench score

demo: $(VENV)/base.stamp
	$(BIN)/python examples/demo.py

test: $(VENV)/test.stamp
	$(BIN)/python -m pytest -n 2 --dist worksteal

# The tests that need PyTorch and JAX. They have an environment of their own, with the site's tools.
test-layers: $(FULL)/full.stamp
	$(FULL)/bin/python -m pytest -n 2 --dist worksteal \
		tests/layers tests/test_docs.py tests/test_printing.py \
		-k "torch or jax or layers or learning or the_site"

docs: $(FULL)/full.stamp
	$(FULL)/bin/python -W error::UserWarning docs/site/build.py

lint: $(VENV)/test.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python .ci/complexity.py vimodel/driver

examples: $(FULL)/full.stamp
	for script in examples/[0-9]*.py; do \
		echo "== $$script"; (cd examples && MPLBACKEND=Agg $(abspath $(FULL))/bin/python ../$$script) || exit 1; \
	done

gallery: examples
	$(FULL)/bin/python docs/site/gallery.py

# For instance: make bench ARGS="paper --n 2000 5000"
bench: $(VENV)/bench.stamp
	MPLBACKEND=Agg $(BIN)/python benchmarks/run.py $(ARGS)

# For instance: make score ARGS="textbook/water --record"
score: $(VENV)/test.stamp
	$(BIN)/python benchmarks/score.py $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(FULL)/full.stamp: pyproject.toml
	$(PYTHON) -m venv $(FULL)
	$(FULL)/bin/python -m pip install --quiet "$(TORCH)" --editable ".[test,docs]"
	touch $@

$(VENV)/base.stamp: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/%.stamp: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
