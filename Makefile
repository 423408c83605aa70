# Every target sets up what it needs in .venv. Only Python 3.11 to 3.14 is assumed.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt
PACKAGES := dli dli_cli agent_service orchestrator plant_service

.PHONY: demo test check lint generate bench pins

demo: .venv/installed  ## the paper's Experiment B on four agent processes
	$(BIN)/dli run examples/paper-b.yaml

test: .venv/installed-dev  ## all tests; ARGS='-m "not containers"' passes options to pytest
	$(BIN)/python -m compileall -q $(PACKAGES)
	$(BIN)/pytest -n 3 --dist loadfile --no-loadscope-reorder --durations=25 $(ARGS)

check: lint test  ## what CI does

lint: .venv/installed-dev  ## style, types, imports, the wire contract, and stale generated code
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/buf lint proto
	@fresh=$$(mktemp -d) && trap 'rm -r $$fresh' EXIT && $(call protoc,$$fresh) && \
	diff -r -x '__*' $$fresh/dli/v1 dli/wire/v1 && cmp proto/dli/v1/plant.proto examples/plant.proto || { echo 'stale: run `make generate`'; exit 1; }

generate: .venv/installed-dev  ## the generated code, the JSON Schema, the dashboard and compose.yaml
	fresh=$$(mktemp -d) && $(call protoc,$$fresh) && cp $$fresh/dli/v1/* dli/wire/v1 && rm -r $$fresh
	cp proto/dli/v1/plant.proto examples
	$(BIN)/python -m dli.scenario.schema > docs/scenario.schema.json
	$(BIN)/python deploy/grafana/dashboard.py > deploy/grafana/dashboards/dli.json
	rm -f compose.yaml && $(BIN)/dli deploy compose examples/live.yaml --out .

bench: .venv/installed-bench  ## the product beside the floor and the peers
	$(BIN)/python -m compileall -q $(PACKAGES)
	$(BIN)/python -m benchmarks $(ARGS)

pins: .venv/installed  ## constraints.txt, from the newest versions that fit
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv pip compile --quiet --system-certs --universal --python-version 3.11 --all-extras \
		--no-header --no-annotate $(ARGS) pyproject.toml -o constraints.txt

protoc = $(BIN)/python -m grpc_tools.protoc -Iproto --python_out=$(1) --pyi_out=$(1) proto/dli/v1/*.proto

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(None if (3, 11) <= sys.version_info < (3, 15) else "dli needs Python 3.11 to 3.14: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e .
	@touch $@

.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e '.[dev,cvxpy,grid,opendss]'
	@touch $@ .venv/installed

.venv/installed-bench: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e '.[bench,cvxpy]'
	@touch $@ .venv/installed
