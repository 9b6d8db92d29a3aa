# Each target installs what it needs into $(VENV), with the tested torch.
PYTHON ?= python3
VENV ?= .venv
TORCH := torch==2.13.0
MARKS ?= not slow
BIN := $(VENV)/bin

.PHONY: demo test test-slow lint docs bench bench-learning bench-forecasting bench-m3 bench-reading
.PHONY: bench-competitions bench-weights bench-totals test-lowest test-install test-frameworks
.PRECIOUS: $(VENV)/.with-%

demo: $(VENV)/.base
	$(BIN)/python examples/demo.py

test: $(VENV)/.with-test
	OMP_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -m "$(MARKS)" $(ARGS)

# The tests that start other processes, compile or export.
test-slow:
	$(MAKE) test MARKS=slow

# neuralforecast, darts and Chronos pin much, so they get an environment of their own.
test-frameworks:
	$(MAKE) .venv-frameworks/.with-frameworks VENV=.venv-frameworks
	OMP_NUM_THREADS=1 .venv-frameworks/bin/pytest tests/frameworks/test_frameworks.py $(ARGS)

lint: $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.with-docs
	$(BIN)/mkdocs build --strict

bench: $(VENV)/.with-bench
	$(BIN)/python benchmarks/run.py $(ARGS)

bench-weights: $(VENV)/.with-bench
	$(BIN)/python benchmarks/weights.py $(ARGS)

bench-learning: $(VENV)/.base
	$(BIN)/python benchmarks/learning.py $(ARGS)

bench-forecasting: $(VENV)/.base
	$(BIN)/python benchmarks/forecasting.py $(ARGS)

bench-totals: $(VENV)/.base
	$(BIN)/python benchmarks/tourism.py $(ARGS)
	$(BIN)/python benchmarks/copula.py $(ARGS)

# statsforecast needs an older pandas, so it gets an environment of its own.
.venv-peer/.ready:
	$(PYTHON) -m venv .venv-peer
	.venv-peer/bin/pip install --quiet statsforecast==2.1.1
	touch $@

bench-m3: $(VENV)/.with-bench .venv-peer/.ready
	$(BIN)/python benchmarks/m3.py .venv-peer/bin/python $(ARGS)

bench-competitions: $(VENV)/.with-bench .venv-peer/.ready
	$(BIN)/python benchmarks/competitions.py .venv-peer/bin/python $(ARGS)

bench-reading: $(VENV)/.base
	$(BIN)/python benchmarks/reading.py $(ARGS)

# The tests, with every dependency at the lower bound that pyproject.toml declares.
test-lowest:
	mkdir -p outputs
	sed -n '/^dependencies/,/^]/s/^ *"\([^[>]*\).*>=\(.*\)",/\1==\2/p' pyproject.toml > outputs/lowest.txt
	$(MAKE) test VENV=.venv-lowest PINS="-c outputs/lowest.txt" TORCH=torch MARKS=

# A built wheel and the git URL, each in a new environment outside the checkout.
test-install:
	PYTHON=$(PYTHON) TORCH=$(TORCH) bash tests/fresh_install.sh

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet $(PINS) $(TORCH)
	$(BIN)/pip install --quiet $(PINS) -e .
	touch $@

$(VENV)/.with-%: $(VENV)/.base
	$(BIN)/pip install --quiet $(PINS) -e ".[$*]"
	touch $@
