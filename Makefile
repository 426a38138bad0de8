PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed
TREE := build/tree
LOWEST ?= build/lowest

.PHONY: install demo test quick lint docs bench lowest lock

install: $(INSTALLED)

# Bytecode is compiled here because the libraries import three times as slowly without it.
$(INSTALLED): pyproject.toml requirements.lock
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check $$(grep '^uv==' requirements.lock)
	$(BIN)/uv pip install --quiet --python $(BIN)/python --compile-bytecode -r requirements.lock -e .
	$(BIN)/python -m compileall -q cspi expectations flows tasks
	touch $@

demo: install
	$(BIN)/cspi demo

# Three processes keep two cores busy, since many tests wait for a server or a schedule.
test: install
	$(BIN)/pytest --numprocesses 3 --dist loadfile --no-loadscope-reorder

# The tests that start no server and are no long simulation.
quick: install
	$(BIN)/pytest --numprocesses 2 -m "not slow" $(addprefix --ignore=tests/,flows infra release)

# mypy and import-linter cannot follow an editable install, so they read the wheel's tree.
lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build/lib $(TREE)
	$(BIN)/uv pip install --quiet --python $(BIN)/python --no-deps --no-build-isolation --reinstall --target $(TREE) .
	cd $(TREE) && ../../$(BIN)/mypy --config-file ../../pyproject.toml --cache-dir ../../.mypy_cache -p cspi
	cd $(TREE) && ../../$(BIN)/lint-imports --no-cache --no-logo ../../pyproject.toml

docs: install
	$(BIN)/python docs/settings_tables.py
	$(BIN)/mkdocs build --strict

bench: install
	$(BIN)/uv pip install --quiet --python $(BIN)/python --constraint requirements.lock --group bench
	$(BIN)/python -m benchmarks

# The tests of the adapters, a review, a ramp and `cspi up`, on the lowest declared versions.
lowest: install
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(LOWEST)
	$(BIN)/uv pip install --quiet --python $(LOWEST) --compile-bytecode --resolution lowest-direct -e ".[dask,postgres]"
	$(BIN)/uv pip install --quiet --python $(LOWEST) hypothesis psutil pytest
	$(LOWEST)/bin/pytest tests/test_adapters.py tests/flows/test_guest.py tests/flows/test_loop.py tests/flows/cli/test_up.py

lock: install
	$(BIN)/uv pip compile --quiet pyproject.toml --all-extras --group dev --universal \
		--python-version 3.11 --no-header --no-annotate --output-file requirements.lock
