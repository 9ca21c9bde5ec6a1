PYTHON ?= python3
KAFKA_PORT ?= 9092
BIN := .venv/bin
WITH_KAFKA := $(BIN)/python -m deploy.kafka.launcher --or-without --

.PHONY: demo test lint install kafka clean-kernels

# Runs on a local Apache Kafka where Java and Maven exist, otherwise in-process.
demo: install
	@$(WITH_KAFKA) sh -c 'exec $(BIN)/sketchwatch demo \
		$${SKETCHWATCH_LOCAL_KAFKA:+--bootstrap $$SKETCHWATCH_LOCAL_KAFKA} $(DEMO_ARGS)'

test: lint
	$(WITH_KAFKA) $(BIN)/pytest -n 3 --dist worksteal $(TEST_ARGS)

lint: .venv/test-tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

install: .venv/installed

kafka:
	@$(PYTHON) -m deploy.kafka.launcher --port $(KAFKA_PORT)

clean-kernels:
	find sketches consumers -name '*.nb[ic]' -delete

.venv/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "sketchwatch needs Python 3.11 or later: make PYTHON=python3.11")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable .
	@touch $@

.venv/test-tools: .venv/installed
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[test]'
	@touch $@
