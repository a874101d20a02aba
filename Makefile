PYTHON ?= python3
VENV ?= .venv
PORT ?= 1797
CUTS ?= 1000
BIN := $(VENV)/bin
# compat: a plain path entry, where the default would add an import hook to every start.
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check \
	--config-settings editable_mode=compat --editable
# Python programs that the tests run beside ours, each in an environment of its own.
PEERS := $(patsubst tests/peers/%.txt,$(VENV)/peers/%/installed,$(wildcard tests/peers/*.txt))
# The tests start thousands of processes, and each would compile the source anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test-environments test lint soak power-cuts fuzz bench clean

run: $(VENV)/installed
	@echo 'Once biod is ready, paste this in another terminal:'
	@echo
	@echo "  export PATH=\"$(abspath $(BIN)):\$$PATH\" BLOBIO_SERVICE=localhost:$(PORT)"
	@echo "  echo 'hello, world' | blobio put -"
	@echo '  blobio get sha256:853ff93762a06ddbf722c4ebe9ddd66d8f63ddaea97f521c3ecc20da7c976020'
	@echo
	@exec $(BIN)/biod --root . --port $(PORT) --default prefork=auto $(ARGS)

test-environments: $(VENV)/installed-dev $(PEERS)

test: test-environments
	$(BIN)/pytest --numprocesses 3 --dist loadgroup $(ARGS)

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache --no-logo
	$(BIN)/mypy

soak: test-environments
	BLOBIO_SOAK=1 $(BIN)/pytest --timeout 0 -s -m soak $(ARGS)

# As root. CUTS are shared among the loads and the file systems.
power-cuts: $(VENV)/installed-dev
	BLOBIO_CUTS=$(CUTS) $(BIN)/pytest --timeout 0 -s tests/power/test_cuts.py $(ARGS)

fuzz: $(VENV)/installed-fuzz
	PYTHONPATH=tests $(BIN)/python -m fuzz $(ARGS)

bench: test-environments
	PYTHONPATH=tests $(BIN)/python -m bench $(ARGS)

clean:
	rm -rf $(VENV) build dist *.egg-info

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: setup.cfg | $(BIN)/python
	$(INSTALL) .
	touch $@

$(VENV)/installed-dev: setup.cfg | $(BIN)/python
	$(INSTALL) '.[dev]'
	touch $@ $(VENV)/installed

$(VENV)/installed-fuzz: $(VENV)/installed-dev
	$(INSTALL) '.[fuzz]'
	touch $@

$(VENV)/peers/%/installed: tests/peers/%.txt | $(BIN)/python
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --disable-pip-version-check --requirement $<
	touch $@
