# Every target sets up what it needs. ARGS is passed on, as in: make demo ARGS="--size 100000"
# STACK=0.8, 0.9, 0.10, complex or legacy works in .venv-STACK, on that build of conda-forge's.
STACK =
VENV = .venv$(STACK:%=-%)
PYTHON = $(VENV)/bin/python
TESTS = tests$(addprefix /,$(filter complex legacy,$(STACK)))
RECIPE = pyproject.toml environment.yml scripts/setup.sh scripts/conda-packages.sh scripts/inherit.py

.PHONY: setup demo lint test test-long test-versions test-debian test-packages bench paper docs

setup: $(VENV)/.ready

.venv/.ready: $(RECIPE)
	scripts/setup.sh .venv dev
	touch $@

.venv-%/.ready: $(RECIPE)
	scripts/setup.sh .venv-$* test --stack $*
	touch $@

.venv-debian/.ready: $(RECIPE)
	scripts/system-packages.sh python3-dolfinx python3-dolfin python3-venv
	scripts/setup.sh .venv-debian test --python /usr/bin/python3
	touch $@

demo: setup
	$(PYTHON) demos/$(if $(filter legacy,$(STACK)),legacy_)castle.py $(ARGS)

lint: .venv/.ready
	.venv/bin/python -m ruff check .
	.venv/bin/python -m ruff format --check .
	.venv/bin/python -m mypy

test: setup $(if $(STACK),,lint)
	scripts/test.sh $(PYTHON) $(TESTS) $(if $(filter tests,$(TESTS)),short)

test-long: setup
	scripts/test.sh $(PYTHON) $(TESTS) $(if $(filter tests,$(TESTS)),long)

test-versions: setup
	scripts/test.sh $(PYTHON) tests versions

test-debian: .venv-debian/.ready
	scripts/test.sh .venv-debian/bin/python tests $(or $(PART),short)
	scripts/test.sh .venv-debian/bin/python tests/legacy

test-packages: setup
	scripts/test-packages.sh $(PYTHON)

.venv-peers/.ready: scripts/peers.sh | setup
	scripts/peers.sh $(PYTHON) .venv-peers
	touch $@

bench: setup .venv-peers/.ready
	$(PYTHON) -m benchmarks.run $(ARGS)

paper: setup
	OMP_NUM_THREADS=1 $(PYTHON) -m benchmarks.paper $(ARGS)

docs: setup
	$(PYTHON) -m sphinx -W -q docs site
