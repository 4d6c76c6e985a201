PYTHON ?= python3
BENCH ?= compare
BIN := .venv/bin
STAMP := .venv/installed

.PHONY: build run demo test lint bench soak fuzz clean

# Compiles the hot modules in place. Without a C compiler it says so, and the same source runs uncompiled.
build: $(STAMP)
	@$(BIN)/python setup.py -q build_ext --inplace
	@$(BIN)/python -m compileall -q secondaryd

$(STAMP): pyproject.toml
	$(PYTHON) -m venv .venv
	SECONDARYD_PURE=1 $(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	@touch $@

run: build
	@$(BIN)/secondaryd demo --zones zones

demo: build
	@$(BIN)/secondaryd demo

test: build
	$(BIN)/python tests/isolated $(BIN)/pytest -q -n 4 --dist worksteal
	$(BIN)/python tests/isolated tests/uncompiled $(BIN)/python

lint: $(STAMP)
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: build
	$(BIN)/python tests/isolated $(BIN)/python -m bench.$(BENCH) $(ARGS)

soak: build
	$(BIN)/python tests/isolated $(BIN)/python -m tests.soak $(ARGS)

fuzz: build
	$(BIN)/python tests/isolated $(BIN)/python -m tests.fuzz $(ARGS)

clean:
	rm -rf build .venv *.egg-info
	find secondaryd -name '*.so' -delete
