PYTHON ?= python3
BIN := .venv/bin
DEMO_NETWORK := --delay 20ms --jitter 5ms --loss 10%

.PHONY: demo test lint bench nodes

demo: .venv/.base
	$(BIN)/rot-net run paper $(DEMO_NETWORK)

# PUBLIC=folder adds the tests and benchmarks on other people's data. ARGS goes to pytest or the benchmarks.
test: .venv/.dev
	$(BIN)/pytest $(ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/.bench
	$(BIN)/python -m benchmarks $(ARGS)

# Writes docker-compose.yml and nodes/*.toml again.
nodes: .venv/.base
	$(BIN)/rot-net deploy paper $(DEMO_NETWORK) --out .

.venv/.base: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/.dev .venv/.bench: .venv/.%: .venv/.base
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
