PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint examples gallery bench

demo: $(VENV)/base.stamp
	$(BIN)/python examples/demo.py

test: $(VENV)/test.stamp
	$(BIN)/python -m pytest -n 2

lint: $(VENV)/test.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

examples: $(VENV)/plot.stamp $(VENV)/pyomo.stamp
	for script in examples/[0-9]*.py; do \
		echo "== $$script"; (cd examples && MPLBACKEND=Agg $(abspath $(BIN))/python ../$$script) || exit 1; \
	done

gallery: examples
	$(BIN)/python docs/gallery.py

# For instance: make bench ARGS="paper --n 2000 5000"
bench: $(VENV)/bench.stamp
	MPLBACKEND=Agg $(BIN)/python benchmarks/run.py $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/base.stamp: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/%.stamp: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
