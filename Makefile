PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo quick test lint docs benchmark

demo: .venv/.runtime
	$(BIN)/gpucsem demo demo

# By file, as some of the others import what only the extra [test] installs.
quick: .venv/.quick
	$(BIN)/pytest $(shell grep -rl --include='*.py' '^pytestmark = pytest.mark.quick' tests) $(ARGS)

test: .venv/.test
	$(BIN)/pytest -n auto --dist loadfile $(ARGS)

lint: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.docs
	$(BIN)/mkdocs build --strict

benchmark: .venv/.benchmark
	$(BIN)/python -m benchmarks $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.runtime: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/.test: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[test]"
	touch $@ .venv/.runtime .venv/.docs .venv/.quick

.venv/.quick: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[quick]"
	touch $@ .venv/.runtime

.venv/.docs: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[docs]"
	touch $@ .venv/.runtime

.venv/.benchmark: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[benchmark]"
	touch $@ .venv/.runtime
