PYTHON ?= python3
BIN := .venv/bin
ARGS ?=

.PHONY: help setup demo test lint unit e2e tools pods flux oldest lowest test-existing generate lock sim sim-sites mutants soak fuzz sctp bench image kind

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z0-9-]+:.*## / {printf "%-14s %s\n", $$1, $$2}' Makefile

setup: .venv/ready ## Make .venv, with the command in .venv/bin

.venv/ready: pyproject.toml requirements-dev.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check -r requirements-dev.txt
	$(BIN)/pip install --quiet --disable-pip-version-check --no-deps --editable .
	@touch $@

demo: setup ## Show the operator at work. ARGS=--keep leaves it running
	$(BIN)/mbms-operator demo $(ARGS)

test: lint unit e2e ## Lint, types, layers, and all tests

lint: setup ## ruff, mypy and import-linter
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

unit: setup ## Unit tests and the simulation
	@scripts/system-packages
	$(BIN)/pytest -q -n 2 tests/unit tests/sim $(ARGS)

# These tests mostly wait, so there are more workers than cores.
e2e: tools ## End-to-end tests, on the local control plane
	$(BIN)/pytest -q -n 4 --dist worksteal tests/e2e $(ARGS)

tools: setup ## Get the control plane, Helm and the other programs that tests use
	@scripts/system-packages
	@$(BIN)/python -m mbms_operator.lab.controlplane
	@$(BIN)/python -m tests.oldest.programs

pods: setup ## The image, the chart and the examples in real pods, on a node of their own. Needs root
	scripts/node/run $(BIN)/pytest -q tests/pods $(ARGS)

flux: setup ## Flux syncs the example on that node. Needs root
	@scripts/node/check-machine
	@scripts/system-packages git=git
	$(BIN)/python -m tests.flux.programs
	scripts/node/run $(BIN)/pytest -q tests/flux $(ARGS)

oldest: tools ## The chart, a lifecycle and every refusal, on the oldest Kubernetes that the chart claims
	assets=$$($(BIN)/python -m tests.oldest.programs assets) && KUBEBUILDER_ASSETS=$$assets $(BIN)/pytest -q -n 3 --dist worksteal \
		tests/oldest $(addprefix tests/e2e/test_,chart.py chart_values.py lifecycle.py lineups.py schema.py) $(ARGS)

lowest: tools ## A lifecycle and the commands, on the lowest version of each dependency that pyproject.toml allows
	scripts/lowest $(ARGS)

test-existing: setup ## End-to-end tests on MBMS_TEST_KUBECONFIG. Deletes every Bmsc, pool and bearer there
	@test -n "$$MBMS_TEST_KUBECONFIG" || { echo "Set MBMS_TEST_KUBECONFIG to a cluster that holds nothing of value" >&2; exit 1; }
	$(BIN)/pytest -q -m "not own_plane" tests/e2e $(ARGS)

generate: setup ## Write the CRDs, the JSON schemas, the field reference and each copy of the version
	$(BIN)/python scripts/generate.py

lock: setup ## Pin the dependencies again. ARGS=--upgrade takes newer ones
	$(BIN)/pip install --quiet uv
	$(BIN)/uv pip compile -q pyproject.toml --extra dev --universal --python-version 3.11 --no-header --no-annotate -o requirements-dev.txt $(ARGS)
	$(BIN)/uv pip compile -q pyproject.toml -c requirements-dev.txt --universal --python-version 3.11 --no-header --no-annotate -o requirements.txt $(ARGS)

sim: setup ## 10,000 simulated histories. ARGS="--replay SEED" shows one
	$(BIN)/python -m tests.sim $(ARGS)

sim-sites: setup ## 1,000 simulated histories of two clusters. ARGS="--replay SEED" shows one
	$(BIN)/python -m tests.sim --two-clusters --count 1000 $(ARGS)

mutants: setup ## Break the operator in many ways, and require a test to notice each. ARGS=WORD picks some
	$(BIN)/python -m tests.sim.mutants $(ARGS)

soak: tools ## `send` with 32,000 ports, restorations and HTTP clients, for 15 minutes unless ARGS="--minutes N"
	unshare -rn sh -c 'PATH=$$PATH:/usr/sbin:/sbin ip link set lo up && exec $(BIN)/python -m tests.soak $(ARGS)'

fuzz: setup ## Fuzz the decoders with atheris, each target for five minutes unless ARGS=-max_total_time=SECONDS
	$(BIN)/pip install --quiet atheris
	$(BIN)/python -m fuzz.decoders -max_total_time=300 $(ARGS)
	$(BIN)/python -m fuzz.core_network -max_total_time=300 $(ARGS)

sctp: setup ## Test SCTP, in QEMU if this kernel lacks it
	scripts/sctp

bench: tools ## Measure the operator against the API server's floor and two baselines
	$(BIN)/python -m benchmarks $(ARGS)

image: setup ## Build the image. Needs Docker
	docker build --tag mbms-operator:$$($(BIN)/mbms-operator --version) .

kind: setup ## The demo, the end-to-end tests and the pod tests on kind. Needs Docker
	scripts/kind
