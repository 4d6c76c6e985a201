PYTHON ?= python3
BENCH ?= compare $(if $(ARGS),,fleet responder $(if $(filter 0,$(shell id -u)),wire))
BIN := .venv/bin
STAMP := .venv/installed
PYTHONS := 3.11 3.12 3.13 3.14 3.14-aarch64
TRY := $(BIN)/python tests/isolated $(BIN)/pytest -v -n 2 --dist loadgroup -o 'python_files=try_*.py' tests/installed

.PHONY: build run demo test lint bench soak fuzz clean dist sdist image chart try-dist try-some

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
	set -e; for name in $(BENCH); do $(BIN)/python tests/isolated $(BIN)/python -m bench.$$name $(ARGS); done

# The scenarios have no network, so the newest peers are fetched first.
soak: build
	$(if $(filter newest_peers,$(or $(ARGS),newest_peers)),-$(BIN)/python tests/fetch-newest-peers build/newest)
	$(BIN)/python tests/isolated $(BIN)/python -m tests.soak $(ARGS)

fuzz: build
	$(BIN)/python tests/isolated $(BIN)/python -m tests.fuzz $(ARGS)

dist:
	rm -rf dist
	$(MAKE) -j 1 $(PYTHONS:%=wheel-%) deb12 image chart
	cd dist && sha256sum * >SHA256SUMS

sdist:
	@packaging/python/build-sdist

wheel-%: sdist
	@packaging/python/build-wheel $(subst -, ,$*)

deb12: wheel-3.11
deb13: wheel-3.13
deb12 deb13:
	@packaging/debian/build $(@:deb%=%)

image: deb13
	@packaging/image/build

chart:
	@packaging/chart/build

dependencies-%:
	@packaging/python/fetch-dependencies $(subst -, ,$*)

# The trials have no network, so what they need is fetched first.
try-dist: build dist $(PYTHONS:%=dependencies-%) dependencies-3.11-oldest
	packaging/tool debian12
	packaging/tool debian13
	cd dist && sha256sum --quiet --check SHA256SUMS
	$(TRY)
	packaging/check-install

try-some: export FROM_CHECKOUT = 1
try-some: build
	$(MAKE) -j 2 deb12 dependencies-3.11
	packaging/tool debian12
	$(TRY) -k 'follows and (deb12 or 3.11-x86_64)'

clean:
	rm -rf build dist .venv *.egg-info
	find secondaryd -name '*.so' -delete
