PYTHON ?= python3
KAFKA_PORT ?= 9092
BIN := .venv/bin
# An editable install compiles its kernels in place, so the build need not.
PIP := SKETCHWATCH_KERNELS=0 $(BIN)/pip
WITH_KAFKA := $(BIN)/python -m deploy.kafka.launcher --or-without --

.PHONY: demo test lint lint-js install tools goflow2 kafka bench chaos soak fuzz clean-kernels
.PHONY: up up-install up-packages up-chaos test-long

# Runs on a local Apache Kafka where Java and Maven exist, otherwise in-process.
demo: install
	@$(WITH_KAFKA) sh -c 'exec $(BIN)/sketchwatch demo \
		$${SKETCHWATCH_LOCAL_KAFKA:+--bootstrap $$SKETCHWATCH_LOCAL_KAFKA} $(DEMO_ARGS)'

# goflow2, Kafka and a worker, for real flows. UP_ARGS=--help lists the options.
up: up-install
	@exec $(BIN)/python -m deploy.up --stop-with-parent $(UP_ARGS)

up-install: up-packages install goflow2
	@$(BIN)/python -m deploy.up.requirements --fetch-jars

up-packages:
	@command -v $(PYTHON) >/dev/null || { echo "Python is missing. On Debian: sudo apt-get install python3-venv" >&2; exit 1; }
	@$(PYTHON) -m deploy.up.requirements

test: .venv/test-tools
	@$(MAKE) --no-print-directory --jobs=2 --output-sync=target install lint
	$(WITH_KAFKA) $(BIN)/pytest -n 4 --dist worksteal -m "not long" $(TEST_ARGS)

test-long: install .venv/test-tools
	$(WITH_KAFKA) $(BIN)/pytest -m long $(TEST_ARGS)

lint: .venv/test-tools lint-js
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-logo
	$(BIN)/mypy

lint-js: node_modules/.installed
	node_modules/.bin/biome ci --error-on-warnings --colors=off
	node .ci/check-types.mjs

install: .venv/kernels

tools: install .venv/bench-tools

goflow2: .tools/goflow2

kafka:
	@$(PYTHON) -m deploy.kafka.launcher --port $(KAFKA_PORT)

bench: tools
	$(BIN)/python -m benchmarks.service.throughput $(BENCH_ARGS)
	$(BIN)/python -m benchmarks.service.scaling --parts defaults memory

chaos: install .venv/test-tools
	$(BIN)/python -m tests.chaos.harness $(CHAOS_ARGS)

up-chaos: up-install .venv/test-tools
	$(BIN)/python -m tests.chaos.up

soak: install .venv/test-tools
	$(BIN)/python -m benchmarks.service.soak

fuzz: .venv/test-tools
	$(BIN)/python -m tests.fuzz.decoders --seconds 600
	$(BIN)/python -m tests.fuzz.filters --seconds 120

clean-kernels:
	rm -f .venv/kernels
	find sketches consumers -name '*.nb[ic]' -delete

.tools/goflow2: deploy/build-goflow2.sh docker-compose.yml
	PYTHON=$(PYTHON) bash deploy/build-goflow2.sh $(@D)
	@touch $@

node_modules/.installed: package.json
	@command -v npm >/dev/null || { echo "Checking the JavaScript needs Node.js 18 or later, and npm." >&2; exit 1; }
	npm install --include=dev --no-package-lock --ignore-scripts --no-audit --no-fund --loglevel=error
	@touch $@

.venv/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "sketchwatch needs Python 3.11 or later: make PYTHON=python3.11")'
	@echo "Installing into .venv..."
	@test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(PIP) install --quiet --constraint constraints.txt --editable .
	@touch $@

.venv/test-tools: .venv/installed
	$(PIP) install --quiet --constraint constraints.txt --editable '.[test]'
	@touch $@

.venv/bench-tools: .venv/test-tools benchmarks/requirements.txt
	$(PIP) install --quiet --constraint constraints.txt --requirement benchmarks/requirements.txt
	@touch $@

# Kernels whose sources are unchanged load from the cache.
.venv/kernels: .venv/installed $(shell find sketches consumers -name '*.py')
	@echo "Compiling new and changed kernels for this processor..."
	@$(BIN)/python -m compileall -q consumers sketches
	@$(BIN)/python -m consumers.cli.compile_kernels
	@touch $@
