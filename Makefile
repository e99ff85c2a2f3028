PYTHON ?= python3
BIN := .venv/bin
PLAIN := not slow and not containers and not browser
PYTEST_FLAGS := -n auto --ignore tests/report/test_browser.py
DEMO_NETWORK := --delay 20ms --jitter 5ms --loss 10%

SOAK_RUNS ?= 200
SOAK := $(BIN)/rot-net soak --runs $(SOAK_RUNS)

.PHONY: demo quick floors test soak lint docs bench nodes

demo: .venv/.base
	$(BIN)/rot-net run paper $(DEMO_NETWORK)

# PUBLIC=folder adds the tests and benchmarks on other people's data. ARGS goes to pytest or the benchmarks.
test: .venv/.dev
	$(BIN)/pytest -n auto -m "not containers" $(ARGS)
	$(BIN)/pytest -m containers $(ARGS)

# The tests that need no container or browser, and take well under a second each.
quick: .venv/.dev
	$(BIN)/pytest $(PYTEST_FLAGS) -m "$(PLAIN) and not moderate" $(ARGS)

# The same, with the lowest version of each dependency that pyproject.toml allows.
floors:
	$(PYTHON) -m venv .venv-floors
	sed -n '/^dependencies/,/^]/s/^  "\([^>]*\)>=\([^",]*\).*/\1==\2/p' pyproject.toml > .venv-floors/floors.txt
	.venv-floors/bin/pip install --quiet --constraint .venv-floors/floors.txt --editable '.[test]'
	.venv-floors/bin/pytest $(PYTEST_FLAGS) -m "$(PLAIN) and not moderate" $(ARGS)

# Random problems under random faults, of every kind.
soak: .venv/.dev
	$(SOAK)
	$(SOAK) --liars
	$(SOAK) --liars --no-observer
	$(SOAK) --networks --cut-links
	$(SOAK) --networks --liars
	$(SOAK) --networks --updates
	$(SOAK) --owners --updates
	$(SOAK) --owners --liars
	$(SOAK) --agreements
	MODEL_SEEDS=300 $(BIN)/pytest -n auto tests/party/test_models.py -k random

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Writes the manual's tables from the code, and builds its site in site/.
docs: .venv/.dev
	$(BIN)/python docs/generate.py
	$(BIN)/zensical build --strict --clean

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
